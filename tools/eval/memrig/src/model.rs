// SPDX-License-Identifier: GPL-2.0-only
//! The memory system: what each event costs its CPU, and what it counts as. Time is in picoseconds.

use std::mem;

use crate::cache::{Cache, Dirty, Lookup};
use crate::dram::Dram;
use crate::lane::{Event, Kind};
use crate::{Counts, Machine, Section};

const FRAME_SHIFT: u32 = 12;

pub fn picoseconds(nanoseconds: f64) -> u64 {
    (nanoseconds * 1000.0).round() as u64
}

#[derive(Clone, Default)]
struct Cpu {
    counts: Counts,
    busy: u64,
    job_start: Option<u64>,
}

pub struct Model {
    cache: Cache,
    dram: Dram,
    cpus: Vec<Cpu>,
    /// Write-backs, indexed by frame.
    frames: Vec<u64>,
    instruction: u64,
    hit: u64,
    miss: u64,
    conflict: u64,
}

impl Model {
    pub fn new(machine: &Machine, cpus: usize) -> Model {
        Model {
            cache: Cache::new(machine),
            dram: Dram::new(machine),
            cpus: vec![Cpu::default(); cpus],
            frames: Vec::new(),
            instruction: picoseconds(machine.instruction_ns),
            hit: picoseconds(machine.hit_ns),
            miss: picoseconds(machine.miss_ns),
            conflict: picoseconds(machine.conflict_ns),
        }
    }

    /// Runs an event that begins at `now`, and returns how long it holds up its CPU.
    #[inline]
    pub fn run(&mut self, cpu: usize, event: Event, now: u64) -> u64 {
        let mut time = u64::from(event.instructions) * self.instruction;
        let state = &mut self.cpus[cpu];
        state.counts.instructions += u64::from(event.instructions);
        state.counts.accesses += u64::from(event.repeats);
        match event.kind {
            Kind::Load => time += self.access(cpu, event.address, None, now),
            Kind::Store => time += self.access(cpu, event.address, Some(cpu), now),
            Kind::Compute => {}
            Kind::JobStart => state.job_start = Some(state.busy + time),
            Kind::JobEnd => {
                let job = state.job_start.take().map(|start| (state.busy + time - start) / 1000);
                state.counts.jobs_ns.extend(job);
            }
        }
        self.cpus[cpu].busy += time;
        time
    }

    #[inline]
    fn access(&mut self, cpu: usize, address: u64, writer: Option<usize>, now: u64) -> u64 {
        self.cpus[cpu].counts.accesses += 1;
        let Lookup::Miss { evicted } = self.cache.access(address, writer) else { return self.hit };
        self.cpus[cpu].counts.llc_misses += 1;
        let latency = self.request(address, cpu, now);
        if let Some(line) = evicted {
            // It occupies its bank, but nobody waits for it to finish.
            self.request(line.address, line.writer, now);
            self.count_writeback(line);
        }
        latency
    }

    #[inline]
    fn request(&mut self, address: u64, cpu: usize, now: u64) -> u64 {
        let service = self.dram.request(address, cpu, now);
        let Some(user) = service.closed else { return service.wait + self.miss };
        let counts = &mut self.cpus[cpu].counts;
        counts.row_conflicts += 1;
        counts.cross_conflicts += u64::from(user != cpu);
        service.wait + self.conflict
    }

    fn count_writeback(&mut self, line: Dirty) {
        let frame = (line.address >> FRAME_SHIFT) as usize;
        if frame >= self.frames.len() {
            self.frames.resize(frame + 1, 0);
        }
        self.frames[frame] += 1;
        self.cpus[line.writer].counts.writebacks += 1;
    }

    /// Writes back what is dirty, in no time and without conflicts, and takes the counts.
    pub fn end_section(&mut self) -> Section {
        self.cache.clean().into_iter().for_each(|line| self.count_writeback(line));
        let cpus = self.cpus.iter_mut().map(mem::take);
        let cpus = cpus.map(|cpu| Counts { modelled_ns: cpu.busy / 1000, ..cpu.counts }).collect();
        let frames = (0..).zip(self.frames.drain(..)).filter(|&(_, count)| count > 0).collect();
        Section::new(cpus, frames)
    }
}
