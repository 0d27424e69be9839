// SPDX-License-Identifier: GPL-2.0-only
//! The monitor thread: what it looks at next, and how much time it may take.

mod life;
mod period;
mod reuse;
mod round;
#[cfg(test)]
mod simulation;
mod survey;

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::thread::sleep;
use std::time::Duration;

pub use self::life::prepare;
use self::period::{Outcome, Period};
use self::round::{Probe, Round};
use self::survey::Survey;
use crate::context::{Context, Verdict};
use crate::report::Reporter;
use crate::runtime::{self, with_ledger};
use crate::settings::Cache;
use crate::thread::Busy;
use crate::{heap, os, predictor, Mapping, Random};

/// The process's CPU time between two periods of one context. It doubles while nothing changes.
const SHORTEST_REST: Duration = Duration::from_millis(50);
const LONGEST_REST: Duration = Duration::from_secs(5);
const SHORTEST_NAP: Duration = Duration::from_millis(10);
const LONGEST_NAP: Duration = Duration::from_millis(320);
/// Confirming and moving a polluter pays back, so it has this many times the routine budget.
const URGENCY: f64 = 10.0;
/// What has to be saved up before a round, which is more if it has many samples, and before a move.
/// A move also costs the chunk its huge pages, and pays back only in a program that goes on: by
/// default it waits for a second of CPU time.
const ROUND_DEPOSIT: Duration = Duration::from_micros(400);
const SAMPLE_DEPOSIT: Duration = Duration::from_micros(2);
const MOVE_DEPOSIT: Duration = Duration::from_millis(20);
/// What is switched under the lock at one time.
const MOVE_STEP: usize = 1 << 20;

struct ThisProcess;

impl Probe for ThisProcess {
    fn test(&mut self, pages: &[u64], states: &mut Vec<u8>) {
        os::test_accessed(pages, states);
    }

    fn wait(&mut self, time: Duration) {
        sleep(time);
    }

    fn split_huge_page(&mut self, page: u64) {
        os::split_huge_page(page as usize);
    }

    fn program_time(&self) -> Duration {
        os::process_time().saturating_sub(os::thread_time())
    }
}

/// A share of the process's CPU time.
struct Account {
    share: f64,
    spent: Duration,
}

impl Account {
    /// Work is paid for beforehand, so that a program that soon ends is not made to pay at all.
    fn has_credit(&self, now: Duration, deposit: Duration) -> bool {
        self.spent + deposit <= now.mul_f64(self.share)
    }
}

/// The monitor's notes on one context.
#[derive(Default)]
struct Watch {
    period: Period,
    pace: Option<Duration>,
    /// The number of samples is halved this often, to make polls quicker.
    halvings: u32,
    ended: Duration,
    rest: Duration,
    last_round: Duration,
}

impl Watch {
    fn is_urgent(&self, context: &Context) -> bool {
        context.awaits_confirmation()
            || (self.period.suggests_polluter() && context.predict() == Mapping::Open)
    }

    fn is_due(&self, context: &Context, now: Duration) -> bool {
        let rest = if context.sampled { self.rest.min(SHORTEST_REST) } else { self.rest };
        self.period.has_begun() || now >= self.ended + rest
    }
}

struct Monitor {
    cache: Cache,
    routine: Account,
    urgent: Account,
    watches: BTreeMap<usize, Watch>,
    random: Random,
}

#[derive(PartialEq)]
enum Step {
    Worked,
    /// There is urgent work, but not yet the time for it.
    Waiting,
    Idle,
}

impl Monitor {
    fn step(&mut self) -> Step {
        // Opening is never put off: a restricted victim costs more than any move.
        if move_some(Mapping::Open) {
            return Step::Worked;
        }
        let now = os::process_time();
        let may_move = self.urgent.has_credit(now, MOVE_DEPOSIT);
        let mut waiting = false;
        let choice = with_ledger(|ledger| {
            waiting = ledger.has_moves(Mapping::Restricted);
            let ready = ledger.to_watch(self.cache).filter_map(|(id, context)| {
                let watch = self.watches.entry(id).or_default();
                let is_urgent = watch.is_urgent(context);
                waiting |= is_urgent;
                let samples = Survey::size(context, self.cache, 1 << watch.halvings) as u32;
                let account = if is_urgent { &self.urgent } else { &self.routine };
                let has_credit =
                    account.has_credit(now, ROUND_DEPOSIT.max(SAMPLE_DEPOSIT * samples));
                let order = (!is_urgent, watch.last_round, usize::MAX - context.live);
                (has_credit && watch.is_due(context, now)).then_some((order, id, is_urgent))
            });
            ready.min()
        });

        let began = os::thread_time();
        let account = match choice {
            Some((_, id, is_urgent)) => {
                self.look_at(id);
                if is_urgent {
                    &mut self.urgent
                } else {
                    &mut self.routine
                }
            }
            None if may_move && move_some(Mapping::Restricted) => &mut self.urgent,
            None if waiting => return Step::Waiting,
            None => return Step::Idle,
        };
        account.spent += os::thread_time() - began;
        Step::Worked
    }

    /// Runs one round on a context. Chunks may come and go meanwhile: the cache sees addresses.
    fn look_at(&mut self, id: usize) {
        let (watch, cache) = (self.watches.entry(id).or_default(), self.cache);
        let survey = with_ledger(|ledger| {
            let (context, chunks) = (&ledger.contexts[id], ledger.chunks_of(id));
            Survey::new(context, chunks, cache, 1 << watch.halvings, &mut self.random)
        });
        let round = round::observe(&mut ThisProcess, &survey, cache, &mut watch.pace);
        if round == Round::TooFast {
            watch.halvings = (watch.halvings + 1).min(2);
        }
        watch.last_round = os::process_time();
        let outcome = watch.period.add(round);
        if outcome == Outcome::GoOn {
            return;
        }
        let (unconfirmed, small_was_wrong) = with_ledger(|ledger| {
            let Outcome::Judged(verdict, miss_rate) = outcome else {
                ledger.contexts[id].pass_over();
                return (false, false);
            };
            if verdict == Verdict::Polluter {
                predictor::expect_restricted(ledger.contexts[id].class);
            }
            let small_was_open = ledger.small_is_open;
            ledger.contexts[id].miss_rate = miss_rate;
            ledger.judge(id, verdict);
            (ledger.contexts[id].awaits_confirmation(), ledger.small_is_open != small_was_open)
        });
        if small_was_wrong {
            heap::open_packed();
        }
        let rest = if unconfirmed { Duration::ZERO } else { 2 * watch.rest };
        watch.rest = rest.clamp(SHORTEST_REST, LONGEST_REST);
        (watch.period, watch.ended) = (Period::default(), watch.last_round);
    }
}

/// Switches a piece of a chunk, if any is waiting. The lock keeps it from being freed meanwhile.
fn move_some(to: Mapping) -> bool {
    with_ledger(|ledger| {
        // A failure leaves pages where they were, which costs speed and nothing else.
        ledger
            .next_move(to, MOVE_STEP)
            .map(|step| os::switch(step.address, step.len, step.to))
            .is_some()
    })
}

/// Starts the thread, and tells whether it could.
pub fn start() -> bool {
    life::spawn(main)
}

/// The thread's body. It returns only if it would otherwise keep the process alive.
extern "C" fn main(_: *mut c_void) -> *mut c_void {
    let _busy = Busy::enter();
    life::become_monitor();
    let Some(cache) = runtime::cache() else { return std::ptr::null_mut() };
    let account = |share| Account { share, spent: Duration::ZERO };
    let mut monitor = Monitor {
        cache,
        routine: account(runtime::budget()),
        urgent: account(runtime::budget() * URGENCY),
        watches: BTreeMap::new(),
        random: Random::SEED,
    };
    let (mut nap, mut reporter) = (SHORTEST_NAP, Reporter::new());
    loop {
        let step = monitor.step();
        if reporter.is_due(step == Step::Worked) {
            life::without_descriptors(|| {
                let _busy = Busy::enter();
                reporter.update();
            });
        }
        if step == Step::Worked {
            nap = SHORTEST_NAP;
            continue;
        }
        let before = os::process_time();
        sleep(nap);
        let program_ran = os::process_time() - before > nap / 16;
        if !program_ran && life::is_last_thread() {
            return std::ptr::null_mut();
        }
        let longest =
            if step == Step::Waiting && program_ran { 4 * SHORTEST_NAP } else { LONGEST_NAP };
        nap = (2 * nap).min(longest);
    }
}
