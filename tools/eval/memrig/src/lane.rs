// SPDX-License-Identifier: GPL-2.0-only
//! One CPU's queue of events. Its own thread adds to it; the holder of the rig's lock takes from it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

/// How many events a CPU can be ahead of the model.
pub const CAPACITY: usize = 1 << 16;

/// No line of any address.
const NO_LINE: u64 = u64::MAX;

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Load,
    Store,
    /// Only instructions.
    Compute,
    JobStart,
    JobEnd,
}

const KINDS: [Kind; 5] = [Kind::Load, Kind::Store, Kind::Compute, Kind::JobStart, Kind::JobEnd];

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub kind: Kind,
    /// Physical.
    pub address: u64,
    /// Instructions since the event before.
    pub instructions: u32,
    /// Further accesses to the line of the event before.
    pub repeats: u32,
}

/// Aligned, so that two CPUs' threads do not share a line of the host's cache.
#[repr(align(128))]
pub struct Lane {
    slots: Box<[[AtomicU64; 2]]>,
    written: AtomicUsize,
    /// Twice the virtual line of the last event, plus 1 if that was a store.
    last: AtomicU64,
    instructions: AtomicU64,
    repeats: AtomicU64,
    spinning: AtomicBool,
}

/// Not atomic as a whole: one thread counts, and a locked add would be the rig's main cost.
#[inline]
fn add(counter: &AtomicU64, amount: u64) -> u64 {
    let sum = counter.load(Relaxed) + amount;
    counter.store(sum, Relaxed);
    sum
}

impl Lane {
    pub fn new() -> Lane {
        Lane {
            slots: (0..CAPACITY).map(|_| Default::default()).collect(),
            written: AtomicUsize::new(0),
            last: AtomicU64::new(NO_LINE),
            instructions: AtomicU64::new(0),
            repeats: AtomicU64::new(0),
            spinning: AtomicBool::new(false),
        }
    }

    /// Counts instructions, and returns how many there have been since the last event.
    #[inline]
    pub fn execute(&self, instructions: u64) -> u64 {
        add(&self.instructions, instructions)
    }

    /// Counts an access as a repeat if it can change nothing that the last one has not.
    #[inline]
    pub fn repeats(&self, line: u64, store: bool) -> bool {
        let (key, last) = (line << 1 | u64::from(store), self.last.load(Relaxed));
        let same = key == last || key | 1 == last;
        if same {
            add(&self.repeats, 1);
        }
        same
    }

    /// Queues an event, for which the caller has kept room, and returns how many there have been.
    #[inline]
    pub fn push(&self, kind: Kind, line: u64, address: u64) -> usize {
        let at = self.written.load(Relaxed);
        let [what, counts] = &self.slots[at % CAPACITY];
        what.store(address << 3 | kind as u64, Relaxed);
        counts.store(self.instructions.load(Relaxed) << 32 | self.repeats.load(Relaxed), Relaxed);
        self.forget();
        if let Kind::Load | Kind::Store = kind {
            self.last.store(line << 1 | kind as u64, Relaxed);
        }
        self.written.store(at + 1, Release);
        at + 1
    }

    /// Drops what has been counted since the last event.
    #[inline]
    pub fn forget(&self) {
        self.instructions.store(0, Relaxed);
        self.repeats.store(0, Relaxed);
        self.last.store(NO_LINE, Relaxed);
    }

    /// Drops the counts of one turn of a spin loop, and returns whether it is the first.
    pub fn spin(&self) -> bool {
        self.instructions.store(0, Relaxed);
        self.repeats.store(0, Relaxed);
        !self.spinning.swap(true, Relaxed)
    }

    /// Ends a spin, and returns whether there was one.
    #[inline]
    pub fn stop_spinning(&self) -> bool {
        self.spinning.load(Relaxed) && self.spinning.swap(false, Relaxed)
    }

    /// How many events there have been.
    pub fn written(&self) -> usize {
        self.written.load(Acquire)
    }

    /// The event of that number.
    #[inline]
    pub fn get(&self, number: usize) -> Event {
        let [what, counts] = self.slots[number % CAPACITY].each_ref().map(|it| it.load(Relaxed));
        Event {
            kind: KINDS[what as usize & 7],
            address: what >> 3,
            instructions: (counts >> 32) as u32,
            repeats: counts as u32,
        }
    }
}
