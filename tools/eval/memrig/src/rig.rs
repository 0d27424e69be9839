// SPDX-License-Identifier: GPL-2.0-only
//! Merges the CPUs' events in modelled time, and divides the run into sections.
//!
//! The host runs each CPU's thread for milliseconds at a stretch, which would hide every conflict
//! between them. So each CPU has a queue and a clock, and the model always takes the next event of
//! the CPU whose clock is lowest. If that CPU is running but has queued nothing, the model waits
//! for it, and the others block once their queues are full.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::lane::{Kind, Lane, CAPACITY};
use crate::model::Model;
use crate::{Machine, Mark, Report, Section};

/// A CPU runs the model whenever it has queued this many events.
const BATCH: usize = 4096;
/// Time has to pass for a CPU that makes no accesses, so this many instructions are an event.
const LONGEST_COMPUTE: u64 = 4096;
/// How long to wait for a CPU. QEMU may be holding it until the waiting one returns.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
struct Cursor {
    read: usize,
    written: usize,
    clock: u64,
    running: bool,
}

struct Open {
    /// Begun by [`Mark::Command`].
    provisional: bool,
    since: Instant,
    cpu_seconds: f64,
    stalls: u64,
}

struct State {
    model: Model,
    cursors: Vec<Cursor>,
    /// When the last event began.
    now: u64,
    open: Option<Open>,
    sections: Vec<Section>,
}

/// The model and its queues. Calls that name a CPU must come from one thread at a time.
pub struct Rig {
    machine: Machine,
    line_shift: u32,
    lanes: Vec<Lane>,
    /// Whether a section is open.
    measuring: AtomicBool,
    state: Mutex<State>,
    progress: Condvar,
}

fn host_cpu_seconds() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` outlives the call.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

impl State {
    /// Runs queued events in order: all of them, or until a running CPU is due and has none.
    fn advance(&mut self, lanes: &[Lane], all: bool) {
        for (cursor, lane) in self.cursors.iter_mut().zip(lanes) {
            cursor.written = lane.written();
            // The clock of a CPU that has been idle is behind.
            cursor.clock = cursor.clock.max(self.now);
            if self.open.is_none() {
                cursor.read = cursor.written;
            }
        }
        loop {
            let cursors = self.cursors.iter_mut().enumerate();
            let due = cursors
                .filter(|(_, cursor)| cursor.read < cursor.written || cursor.running && !all)
                .min_by_key(|(_, cursor)| cursor.clock);
            let Some((cpu, cursor)) = due.filter(|(_, it)| it.read < it.written) else { return };
            self.now = cursor.clock;
            cursor.clock += self.model.run(cpu, lanes[cpu].get(cursor.read), self.now);
            cursor.read += 1;
        }
    }

    /// Stops waiting for the CPUs that have queued nothing, until they are heard from again.
    fn give_up(&mut self) {
        self.cursors.iter_mut().for_each(|cursor| cursor.running &= cursor.read < cursor.written);
        if let Some(open) = &mut self.open {
            open.stalls += 1;
        }
    }
}

impl Rig {
    /// The most CPUs that a rig can have.
    pub const MAX_CPUS: usize = 255;

    /// A rig with a cold cache. It counts nothing until a mark opens a section.
    pub fn new(machine: Machine, cpus: usize) -> Rig {
        assert!(cpus <= Rig::MAX_CPUS);
        Rig {
            line_shift: machine.line_size.trailing_zeros(),
            lanes: (0..cpus).map(|_| Lane::new()).collect(),
            measuring: AtomicBool::new(false),
            state: Mutex::new(State {
                model: Model::new(&machine, cpus),
                cursors: vec![Cursor::default(); cpus],
                now: 0,
                open: None,
                sections: Vec::new(),
            }),
            progress: Condvar::new(),
            machine,
        }
    }

    /// Whether events are wanted.
    #[inline]
    pub fn is_measuring(&self) -> bool {
        self.measuring.load(Relaxed)
    }

    /// `cpu` executes so many instructions. This may block.
    #[inline]
    pub fn execute(&self, cpu: usize, instructions: u64) {
        if self.is_measuring() && self.lanes[cpu].execute(instructions) >= LONGEST_COMPUTE {
            self.push(cpu, Kind::Compute, 0, 0);
        }
    }

    /// `cpu` accesses a virtual address. `translate` gives the physical one, unless it is not RAM.
    /// This may block.
    #[inline]
    pub fn access(
        &self,
        cpu: usize,
        address: u64,
        store: bool,
        translate: impl FnOnce() -> Option<u64>,
    ) {
        let line = address >> self.line_shift;
        let wanted = self.is_measuring() && (self.machine.kernel || address >> 63 == 0);
        if wanted && !self.lanes[cpu].repeats(line, store) {
            if let Some(physical) = translate() {
                self.push(cpu, if store { Kind::Store } else { Kind::Load }, line, physical);
            }
        }
    }

    /// `cpu` wakes up or halts. This waits for no other CPU.
    pub fn set_running(&self, cpu: usize, running: bool) {
        if running {
            self.lanes[cpu].stop_spinning();
        }
        let mut state = self.lock();
        // What the others have queued so far came before a wake-up.
        state.advance(&self.lanes, false);
        state.cursors[cpu].running = running;
        self.progress.notify_all();
    }

    /// `cpu` executes a spin loop's hint. How long it spins depends on when the host runs the CPU
    /// that it waits for, so it counts as halted until its next event.
    pub fn spin(&self, cpu: usize) {
        if self.is_measuring() {
            if self.lanes[cpu].spin() {
                self.set_running(cpu, false);
            }
            std::thread::yield_now();
        }
    }

    /// `cpu` executes a mark. This may block.
    pub fn mark(&self, cpu: usize, mark: Mark) {
        match mark {
            Mark::JobStart | Mark::JobEnd if !self.is_measuring() => {}
            Mark::JobStart => self.push(cpu, Kind::JobStart, 0, 0),
            Mark::JobEnd => self.push(cpu, Kind::JobEnd, 0, 0),
            Mark::Command => {
                let mut state = self.lock();
                if state.open.is_none() && state.sections.is_empty() {
                    self.open(&mut state, true);
                }
            }
            Mark::Start | Mark::End => {
                self.push(cpu, Kind::Compute, 0, 0);
                // This CPU's last events have to meet the others' like all the rest.
                let mut state = self.wait_for_room(cpu, 0);
                let dropped = state.open.take_if(|open| open.provisional && mark == Mark::Start);
                self.close(&mut state);
                if dropped.is_some() || !self.machine.warm {
                    state.model = Model::new(&self.machine, self.lanes.len());
                }
                if mark == Mark::Start {
                    self.open(&mut state, false);
                }
            }
        }
    }

    /// Ends the run.
    pub fn finish(&self) -> Report {
        let mut state = self.lock();
        self.close(&mut state);
        Report::new(self.machine.clone(), self.lanes.len(), std::mem::take(&mut state.sections))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn push(&self, cpu: usize, kind: Kind, line: u64, address: u64) {
        let lane = &self.lanes[cpu];
        if lane.push(kind, line, address).is_multiple_of(BATCH) || lane.stop_spinning() {
            drop(self.wait_for_room(cpu, CAPACITY - BATCH));
        }
    }

    /// Runs the model until `cpu` has at most `backlog` events queued.
    fn wait_for_room(&self, cpu: usize, backlog: usize) -> MutexGuard<'_, State> {
        let queued = |state: &State| state.cursors[cpu].written - state.cursors[cpu].read;
        let mut state = self.lock();
        state.cursors[cpu].running = true;
        let mut least = (usize::MAX, Instant::now());
        loop {
            let before: usize = state.cursors.iter().map(|cursor| cursor.read).sum();
            state.advance(&self.lanes, false);
            let moved = state.cursors.iter().map(|cursor| cursor.read).sum::<usize>() != before;
            if moved {
                self.progress.notify_all();
            }
            if queued(&state) <= backlog {
                return state;
            }
            if moved || queued(&state) < least.0 {
                least = (queued(&state), Instant::now());
            } else if least.1.elapsed() >= PATIENCE {
                state.give_up();
                least.1 = Instant::now();
                continue;
            }
            let woken = self.progress.wait_timeout(state, PATIENCE);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    fn open(&self, state: &mut State, provisional: bool) {
        // With no section open, this drops whatever was queued.
        state.advance(&self.lanes, true);
        self.lanes.iter().for_each(Lane::forget);
        let (since, cpu_seconds) = (Instant::now(), host_cpu_seconds());
        state.open = Some(Open { provisional, since, cpu_seconds, stalls: 0 });
        self.measuring.store(true, Relaxed);
    }

    fn close(&self, state: &mut State) {
        self.measuring.store(false, Relaxed);
        state.advance(&self.lanes, true);
        self.progress.notify_all();
        if let Some(open) = state.open.take() {
            let section = Section {
                stalls: open.stalls,
                host_seconds: open.since.elapsed().as_secs_f64(),
                host_cpu_seconds: host_cpu_seconds() - open.cpu_seconds,
                ..state.model.end_section()
            };
            state.sections.push(section);
        }
    }
}
