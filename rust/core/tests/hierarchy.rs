// SPDX-License-Identifier: GPL-2.0-only
//! What groups get.

mod common;

use common::*;
use pagewright_core::hierarchy::*;
use pagewright_core::Dimension::{Bin, Color};
use pagewright_core::*;
use proptest::prelude::*;

fn ask(bins: &str, colors: &str, exclusive: bool) -> GroupConfig {
    GroupConfig {
        frames: Pair([list(bins), list(colors)]),
        exclusive,
        ..GroupConfig::default()
    }
}

/// The maps share bits 12 and 13.
fn memory() -> (Layout, PresentClasses) {
    let maps = Pair([map("12;13;19;20", X86), map("12;13;14;15", X86)]);
    let layout = Layout::new(maps, X86).unwrap();
    let present = PresentClasses::new(&layout, layout.windows(Pfn(0).run_of(1 << 18))).unwrap();
    (layout, present)
}

/// The groups get the ids from 2 on.
fn hierarchy(groups: &[(usize, GroupConfig)]) -> Hierarchy {
    let mut hierarchy = Hierarchy::new().unwrap();
    for (id, &(parent, mut config)) in (2..).zip(groups) {
        hierarchy.add(GroupId(id), GroupId(parent as u32)).unwrap();
        hierarchy.swap_config(GroupId(id), &mut config);
    }
    hierarchy
}

fn resolve(groups: &[(usize, GroupConfig)]) -> Result<Vec<Grant>, Conflict> {
    let (layout, present) = memory();
    let grants = hierarchy(groups).resolve(&layout, &present)?;
    Ok(grants.iter().flatten().copied().collect())
}

fn bins(groups: &[(usize, GroupConfig)]) -> Vec<String> {
    resolve(groups)
        .unwrap()
        .iter()
        .map(|grant| grant.effective[Bin].to_string())
        .collect()
}

#[test]
fn children_inherit_and_cannot_widen() {
    let groups = [
        (1, ask("0-3", "", false)),
        (2, ask("", "", false)),
        (2, ask("2-9", "", false)),
        (2, ask("9", "", false)),
    ];
    assert_eq!(bins(&groups), ["0-15", "0-3", "0-3", "2-3", "0-3"]);
    assert_eq!(
        resolve(&groups)
            .unwrap()
            .iter()
            .map(|grant| grant.domain.0)
            .collect::<Vec<_>>(),
        [1, 2, 2, 4, 2]
    );
}

#[test]
fn a_claim_is_withdrawn_from_ancestors_and_strangers() {
    let groups = [
        (1, ask("0-7", "", false)),
        (2, ask("0-1", "", true)),
        (3, ask("", "", false)),
        (1, ask("1-2", "", false)),
        (1, ask("0", "", false)),
    ];
    assert_eq!(bins(&groups), ["2-15", "2-7", "0-1", "0-1", "2", "2-15"]);
}

#[test]
fn claims_conflict_and_cannot_take_everything() {
    let overlap = resolve(&[(1, ask("0-3", "", true)), (1, ask("3-5", "", true))]);
    assert!(matches!(
        overlap,
        Err(Conflict::Claimed(
            Bin,
            3,
            [GroupId(2), GroupId(3)] | [GroupId(3), GroupId(2)]
        ))
    ));
    assert_eq!(
        resolve(&[(1, ask("0-15", "", true))]),
        Err(Conflict::NothingLeft(GroupId::ROOT))
    );
    assert_eq!(bins(&[(1, ask("", "", true))]), ["0-15", "0-15"]);
}

#[test]
fn bins_and_colours_without_memory_act_as_empty() {
    let grants = resolve(&[(1, ask("0", "1", false))]).unwrap();
    assert!(grants[1].starved && grants[1].effective == grants[0].effective);
}

#[test]
fn restricted_colours_default_to_the_highest_eighth_that_has_memory() {
    let written = GroupConfig {
        restricted: list("1-2"),
        ..GroupConfig::default()
    };
    let groups = [
        (1, ask("", "0-3", false)),
        (1, ask("0", "", false)),
        (1, written),
        (4, ask("", "2-9", false)),
        (4, ask("", "8-9", false)),
    ];
    let restricted: Vec<String> = resolve(&groups)
        .unwrap()
        .iter()
        .map(|g| g.restricted.to_string())
        .collect();
    assert_eq!(restricted, ["14-15", "3", "12", "1-2", "2", "9"]);
}

#[test]
fn open_colours_are_inherited_and_narrowed_and_the_unrestricted_ones_follow() {
    let open = |colors: &str| GroupConfig {
        open: list(colors),
        ..GroupConfig::default()
    };
    let groups = [
        (1, open("4-7,15")),
        (2, open("")),
        (2, open("6-9")),
        (2, open("8-9")),
        (2, ask("", "0-5", false)),
        (1, open("15")),
    ];
    let shown = |grant: &Grant| format!("{} {}", grant.open, grant.unrestricted());
    let found: Vec<String> = resolve(&groups).unwrap().iter().map(shown).collect();
    let parent = "4-7,15 4-7";
    assert_eq!(
        found,
        [" 0-13", parent, parent, "6-7 6-7", parent, "4-5 4", "15 0-13"]
    );
}

#[test]
fn a_change_reaches_other_groups_only_through_a_claim() {
    let (layout, present) = memory();
    let (mut groups, leaf) = (
        hierarchy(&[1, 1, 2].map(|it| (it, ask("", "", false)))),
        GroupId(4),
    );
    let known = groups.resolve(&layout, &present).unwrap();
    for (exclusive, top) in [(false, leaf), (true, GroupId::ROOT)] {
        groups.swap_config(leaf, &mut ask("0-3", "", exclusive));
        assert_eq!(
            groups.regrant(leaf, &layout, &present, &known).unwrap().top,
            top
        );
    }
}

#[test]
fn a_removed_group_leaves_its_siblings_and_takes_its_config() {
    for removed in 2..5 {
        let config = |id| ask(if id == removed { "0" } else { "" }, "", false);
        let mut groups = hierarchy(&[2, 3, 4].map(|id| (1, config(id))));
        assert!(groups.has_configs());
        groups.remove(GroupId(removed));
        let mut left: Vec<u32> = groups.ids().map(|id| id.0).collect();
        left.sort();
        assert_eq!(left, Vec::from_iter((1..5).filter(|&id| id != removed)));
        assert!(!groups.has_configs());
    }
}

fn any_groups() -> impl Strategy<Value = Vec<(usize, GroupConfig)>> {
    let set = || {
        prop_oneof![
            Just(0),
            any::<u16>(),
            any::<[u16; 3]>().prop_map(|[a, b, c]| a & b & c)
        ]
        .prop_map(set_of)
    };
    let config = (set(), set(), set(), prop::bool::weighted(0.25)).prop_map(
        |(bins, colors, restricted, exclusive)| GroupConfig {
            frames: Pair([bins, colors]),
            restricted,
            open: restricted | bins,
            exclusive,
        },
    );
    prop::collection::vec((any::<usize>(), config), 1..8).prop_map(|groups| {
        (1..)
            .zip(groups)
            .map(|(known, (parent, config))| (1 + parent % known, config))
            .collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(5000))]

    #[test]
    fn a_change_gives_what_resolving_all_groups_gives(groups in any_groups(), other in any_groups(), place: usize) {
        let ((layout, present), mut hierarchy) = (memory(), hierarchy(&groups));
        let Ok(mut grants) = hierarchy.resolve(&layout, &present) else { return Ok(()) };
        let (changed, before) = (GroupId((2 + place % groups.len()) as u32), grants.to_vec());
        hierarchy.swap_config(changed, &mut { other[0].1 });
        let (whole, part) = (hierarchy.resolve(&layout, &present), hierarchy.regrant(changed, &layout, &present, &grants));
        prop_assert_eq!(whole.is_ok(), part.is_ok());
        if let (Ok(whole), Ok(mut part)) = (whole, part) {
            part.swap(&mut grants);
            prop_assert_eq!(&*grants, &*whole);
            part.swap(&mut grants);
            prop_assert_eq!(&*grants, &*before);
        }
    }

    #[test]
    fn whatever_is_accepted_keeps_every_promise(groups in any_groups()) {
        let Ok(grants) = resolve(&groups) else { return Ok(()) };
        let lineage = |id: usize| std::iter::successors(Some(id), |&id| Some(groups.get(id.checked_sub(2)?)?.0));
        for (id, grant) in (1..).zip(&grants) {
            let has_memory = (0..512).any(|pfn| grant.effective.allows(Pair([pfn & 3 | pfn >> 7 << 2, pfn & 15])));
            prop_assert!(has_memory && !grant.restricted.is_empty());
            prop_assert!(((grant.restricted | grant.open | grant.unrestricted()) - grant.effective[Color]).is_empty());
            for above in lineage(id).map(|above| &grants[above - 1]) {
                prop_assert!(grant.effective.within(&Pair::build(|d| above.effective[d] | above.claimed_below[d])));
            }
            for (_, stranger) in (1..).zip(&grants).filter(|(other, _)| !lineage(*other).any(|above| above == id)) {
                prop_assert!(Dimension::BOTH.iter().all(|&d| (grant.claim[d] & stranger.effective[d]).is_empty()));
            }
        }
    }
}
