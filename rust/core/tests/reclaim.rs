// SPDX-License-Identifier: GPL-2.0-only
//! What reclaim may do to each kind of folio, when it turns to more harm, and who is killed.

use pagewright_core::reclaim::*;
use pagewright_core::GroupId;
use proptest::prelude::*;
use proptest::sample::select;

const CAPACITY: usize = 16384;

fn any_folio() -> impl Strategy<Value = Candidate> {
    (
        select(&[Kin::Own, Kin::Confined, Kin::Mobile][..]),
        select(&[Content::Cache, Content::Swappable, Content::Resident][..]),
        select(&[Protection::None, Protection::Low, Protection::Min][..]),
        any::<[bool; 4]>(),
        0..=200u8,
        any::<u8>(),
    )
        .prop_map(
            |(kin, content, protection, [idle, mapped, unwritten, locked], swappiness, lot)| {
                Candidate {
                    kin,
                    content,
                    protection,
                    idle,
                    mapped,
                    unwritten,
                    locked,
                    swappiness,
                    lot,
                }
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

fn frees(action: Action) -> bool {
    matches!(action, Action::Reclaim | Action::Force)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(20000))]

    #[test]
    fn linuxs_protections_hold_at_every_level(folio in any_folio(), level in select(&Level::ALL[..]), flags: [bool; 3]) {
        let rules = rules(level, flags);
        let action = rules.judge(&folio);
        if action == Action::Move {
            prop_assert!(rules.may_move && folio.kin == Kin::Mobile && (!folio.locked || rules.may_move_locked));
        }
        if frees(action) {
            prop_assert!(!folio.locked && folio.content != Content::Resident && folio.protection != Protection::Min);
            prop_assert!(folio.protection != Protection::Low || level >= Level::Low);
            prop_assert!(level >= Level::Active || folio.content == Content::Cache && folio.idle && !folio.unwritten);
            prop_assert!(level > Level::Active || folio.content == Content::Cache || folio.swappiness > 0);
            prop_assert!(level > Level::OthersCache || folio.kin != Kin::Own);
        }
    }

    #[test]
    fn nothing_that_could_go_is_left_before_a_kill(folio in any_folio(), flags: [bool; 3]) {
        let can_go = !folio.locked && folio.content != Content::Resident && folio.protection != Protection::Min;
        let action = rules(Level::Slab, flags).judge(&folio);
        prop_assert!(!can_go || matches!(action, Action::Force | Action::Move | Action::Await));
    }
}

#[test]
fn swappiness_weighs_anonymous_pages_against_cache() {
    let taken = |content, swappiness| {
        let folio = |lot| Candidate {
            kin: Kin::Own,
            content,
            protection: Protection::None,
            idle: false,
            mapped: true,
            unwritten: false,
            locked: false,
            swappiness,
            lot,
        };
        (0..=255)
            .filter(|&lot| frees(rules(Level::Active, [true; 3]).judge(&folio(lot))))
            .count()
    };
    let both = |swappiness| {
        (
            taken(Content::Swappable, swappiness),
            taken(Content::Cache, swappiness),
        )
    };
    assert_eq!(
        [0, 40, 100, 200].map(both),
        [(0, 256), (64, 256), (256, 256), (256, 0)]
    );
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
        assert!(levels.len() < 12);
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
        .all(|&step| step == (Level::OthersCache, Next::Lap)));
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
    let mut ladder = Ladder::at(Level::Referenced, 0);
    assert!(!ladder.note(CAPACITY / 8, CAPACITY) && ladder.level == Level::Referenced);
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
