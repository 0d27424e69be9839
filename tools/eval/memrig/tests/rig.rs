// SPDX-License-Identifier: GPL-2.0-only
//! Known answers for the whole model, with threads in the place of QEMU's CPUs.

use std::thread;

use memrig::{Machine, Mark, Report, Rig};

const MIB: u64 = 1 << 20;

fn rig(options: &[&str]) -> Rig {
    Rig::new(Machine::from_options(options).unwrap(), 2)
}

fn sweep(rig: &Rig, cpu: usize, from: u64, bytes: u64, store: bool) {
    for address in (from..from + bytes).step_by(32) {
        rig.access(cpu, address, store, || Some(address));
    }
}

#[test]
fn counts_only_inside_sections_and_keeps_the_cache_between_them() {
    let rig = rig(&[]);
    rig.mark(0, Mark::Command);
    sweep(&rig, 0, 0, MIB, true);
    for (bytes, store) in [(8 * MIB, true), (8 * MIB, false), (16 * MIB, true)] {
        rig.mark(0, Mark::Start);
        sweep(&rig, 0, 0, bytes, store);
        rig.mark(0, Mark::End);
        sweep(&rig, 0, 64 * MIB, MIB, true);
    }
    let Report { all, sections, .. } = rig.finish();
    let lines = 8 * MIB / 64;
    let counts = sections.iter().map(|it| (it.total.llc_misses, it.total.writebacks));
    assert_eq!(counts.collect::<Vec<_>>(), [(lines, lines), (0, 0), (lines, 2 * lines)]);
    assert_eq!((all.total.accesses, all.max_frame_writebacks), (8 * lines, 128));
    assert_eq!(all.frame_writebacks.last(), Some(&(4095, 64)));
}

#[test]
fn a_job_takes_the_sum_of_its_latencies() {
    let rig = rig(&["instruction_ns=1", "hit_ns=10", "miss_ns=100", "conflict_ns=1000"]);
    rig.mark(0, Mark::Command);
    rig.execute(0, 7);
    rig.mark(0, Mark::JobStart);
    rig.execute(0, 20_000);
    for address in [0, 64, 0, 8, 2 * MIB] {
        rig.access(0, address, false, || Some(address));
    }
    rig.mark(0, Mark::JobEnd);
    let total = rig.finish().all.total;
    assert_eq!((total.jobs_ns, total.modelled_ns), (vec![21_210], 21_217));
}

/// Two CPUs each sweep 16 MiB, which is several queues' worth.
fn two_streams(second: u64) -> Report {
    let rig = rig(&["bank_map=30"]);
    rig.mark(0, Mark::Start);
    rig.set_running(1, true);
    thread::scope(|scope| {
        for (cpu, from) in [(0, 0), (1, second)] {
            let rig = &rig;
            scope.spawn(move || {
                sweep(rig, cpu, from, 16 * MIB, false);
                rig.set_running(cpu, false);
            });
        }
    });
    rig.finish()
}

#[test]
fn two_cpus_interleave_access_by_access() {
    let lines = 16 * MIB / 64;
    let shared = two_streams(512 * MIB).all;
    assert_eq!((shared.total.cross_conflicts, shared.stalls), (2 * lines - 1, 0));
    let apart = two_streams(1024 * MIB).all.total;
    assert_eq!((apart.cross_conflicts, apart.row_conflicts), (0, 2 * (lines / 128 - 1)));
}

#[test]
fn a_silent_cpu_is_given_up_on_and_reported() {
    let rig = rig(&[]);
    rig.set_running(1, true);
    rig.mark(0, Mark::Start);
    sweep(&rig, 0, 0, 8 * MIB, false);
    let all = rig.finish().all;
    assert_eq!((all.total.llc_misses, all.stalls), (8 * MIB / 64, 1));
}

#[test]
fn a_spinning_cpu_costs_nothing_and_holds_nobody_up() {
    let rig = rig(&["warm=off"]);
    for _ in 0..2 {
        rig.mark(0, Mark::Start);
        rig.set_running(1, true);
        for _ in 0..100 {
            rig.execute(1, 1000);
            rig.spin(1);
        }
        sweep(&rig, 0, 0, 8 * MIB, false);
    }
    let all = rig.finish().all;
    assert_eq!(
        (all.cpus[0].llc_misses, all.cpus[1].instructions, all.stalls),
        (16 * MIB / 64, 0, 0)
    );
}
