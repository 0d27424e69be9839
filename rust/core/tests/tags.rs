// SPDX-License-Identifier: GPL-2.0-only
//! Tags against a model that rewrites every record when a group goes.

use pagewright_core::tags::Tags;
use pagewright_core::GroupId;

#[test]
fn records_follow_their_groups_heirs_through_several_rounds_of_all_tags() {
    let tags = Box::new(Tags::new());
    assert!(tags.assign(GroupId::ROOT));
    // A line of groups, each the child of the one before, and records with their true owners.
    let (mut line, mut records) = (vec![GroupId::ROOT], Vec::<(u16, GroupId)>::new());
    let (mut state, mut recycled) = (1u64, 0);
    for _ in 0..200_000 {
        state = state
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        if line.len() == 1 || line.len() < 20 && state >> 63 == 0 {
            let id = GroupId(line.len() as u32 + 1);
            if !tags.assign(id) {
                records
                    .iter_mut()
                    .for_each(|(tag, _)| *tag = tags.heir(*tag));
                tags.recycle();
                recycled += 1;
                assert!(tags.assign(id));
            }
            line.push(id);
            records.push((tags.of(id), id));
        } else {
            let (gone, parent) = (line.pop().unwrap(), *line.last().unwrap());
            tags.retire(gone, parent);
            records
                .iter_mut()
                .filter(|it| it.1 == gone)
                .for_each(|it| it.1 = parent);
        }
        if records.len() > 64 {
            let (tag, owner) = records.swap_remove((state >> 40) as usize % records.len());
            assert_eq!(tags.group(tag), owner);
        }
    }
    assert!(recycled >= 2 && tags.group(0) == GroupId(0));
}

#[test]
fn there_is_a_tag_for_every_id_and_a_refused_group_wastes_none() {
    let tags = Box::new(Tags::new());
    for id in (1..GroupId::LIMIT as u32).map(GroupId) {
        assert!(tags.assign(id) && tags.assign(id));
        assert_eq!(tags.group(tags.of(id)), id);
    }
}
