// SPDX-License-Identifier: GPL-2.0-only
//! What reclaim may do to each kind of folio, when it turns to more harm, and who is killed.

use pagewright_core::reclaim::*;
use pagewright_core::GroupId;
use proptest::prelude::*;
use proptest::sample::select;

const CAPACITY: usize = 16384;

fn any_folio() -> impl Strategy<Value = Usage> {
    (
        select(&[Content::Cache, Content::Swappable, Content::Resident][..]),
        select(&[Protection::None, Protection::Low, Protection::Min][..]),
        any::<[bool; 4]>(),
    )
        .prop_map(
            |(content, protection, [idle, mapped, unwritten, locked])| Usage {
                content,
                protection,
                idle,
                mapped,
                unwritten,
                locked,
            },
        )
}

fn rules(level: Level, [may_move, may_move_locked, has_spare]: [bool; 3]) -> Rules {
    Rules {
        level,
        may_move,
        may_move_locked,
        has_spare,
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(20000))]

    #[test]
    fn linuxs_protections_hold_at_every_level(folio in any_folio(), is_mobile: bool, level in select(&Level::ALL[..]), flags: [bool; 3]) {
        let rules = rules(level, flags);
        let action = rules.judge(&folio, is_mobile);
        if action == Action::Move {
            prop_assert!(rules.may_move && is_mobile && (!folio.locked || rules.may_move_locked));
        }
        if action == Action::Reclaim {
            prop_assert!(!folio.locked && folio.content != Content::Resident && folio.protection != Protection::Min);
            prop_assert!(folio.protection != Protection::Low || level >= Level::Low);
            prop_assert!(level >= Level::Forced || folio.content == Content::Cache && folio.idle && !folio.unwritten);
        }
    }

    #[test]
    fn nothing_that_could_go_is_left_before_a_kill(folio in any_folio(), is_mobile: bool, flags: [bool; 3]) {
        let can_go = !folio.locked && folio.content != Content::Resident && folio.protection != Protection::Min;
        prop_assert!(!can_go || rules(Level::Slab, flags).judge(&folio, is_mobile) != Action::Leave);
    }
}

#[test]
fn linux_looks_at_more_of_its_lists_only_while_it_finds_too_little() {
    let (mut ladder, marks) = (Ladder::at(Level::Lists, 0), Watermarks::new(CAPACITY, 1024));
    let priorities = [0, 1, marks.batch, marks.low, 0].map(|freed| {
        ladder.after(
            Lap {
                freed,
                unwritten: 0,
            },
            Level::Lists,
            CAPACITY,
            marks,
        );
        ladder.priority()
    });
    assert_eq!(priorities, [11, 10, 10, 10, 9]);
}

/// The steps of a ladder whose every lap comes to `lap`.
fn climb(lap: Lap, limit: Level) -> Vec<(Level, Next)> {
    let (mut ladder, marks) = (Ladder::default(), Watermarks::new(CAPACITY, 1024));
    let mut steps = Vec::new();
    while steps.len() < 10_000 && !matches!(steps.last(), Some((_, Next::Stop))) {
        steps.push((ladder.level, ladder.after(lap, limit, CAPACITY, marks)));
    }
    steps
}

#[test]
fn poor_laps_climb_through_every_level_up_to_the_limit() {
    for (place, limit) in Level::ALL.into_iter().enumerate() {
        let mut levels: Vec<Level> = climb(Lap::default(), limit)
            .iter()
            .map(|step| step.0)
            .collect();
        assert!(levels.len() < 24);
        levels.dedup();
        assert_eq!(levels, Level::ALL[..=place]);
    }
    let good = climb(
        Lap {
            freed: CAPACITY / 16,
            unwritten: 0,
        },
        Level::Slab,
    );
    assert!(good
        .iter()
        .all(|&step| step == (Level::IdleCache, Next::Lap)));
}

#[test]
fn a_kill_waits_thirty_seconds_for_a_dirty_page() {
    let steps = climb(
        Lap {
            freed: 0,
            unwritten: 1,
        },
        Level::Slab,
    );
    let naps = steps
        .iter()
        .filter(|step| step.1 == Next::Writeback)
        .count() as u32;
    assert_eq!(
        (naps * Ladder::NAP_MS, steps.last()),
        (30_000, Some(&(Level::Slab, Next::Stop)))
    );
}

#[test]
fn the_ladder_starts_over_once_an_eighth_is_freed() {
    let mut ladder = Ladder::at(Level::Forced, 0);
    assert!(!ladder.note(CAPACITY / 8, CAPACITY) && ladder.level == Level::Forced);
    assert!(ladder.note(1, CAPACITY) && ladder == Ladder::default());
}

#[test]
fn the_filler_is_found_among_more_groups_than_there_are_places() {
    let mut fillers = Fillers::default();
    assert_eq!(fillers.largest(), None);
    for other in 0..1000 {
        fillers.add(GroupId(10 + other), 9);
        fillers.add(GroupId(2), 1);
    }
    assert_eq!(fillers.largest(), Some(GroupId(2)));
}
