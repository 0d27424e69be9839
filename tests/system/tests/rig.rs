// SPDX-License-Identifier: GPL-2.0-only
//! Calibrates memrig under a real kernel, with accesses whose effects are known.

use std::collections::HashMap;
use std::sync::LazyLock;

use memrig::{Report, Section};
use system_tests::{guest_shell, qemu_run};

const LINES_A_PAGE: u64 = 64;
/// The pages on each side of a test of the banks.
const RUN: u64 = 128;
/// The program's stack and its lists of pages are accessed too.
const SLACK: u64 = 100;

fn rigged(options: &str, script: &str) -> (String, Report) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a report, with a comma.json");
    let options: Vec<&str> = options.split(' ').chain(["--rig", path.to_str().unwrap()]).collect();
    (guest_shell(&options, script), Report::read(&path).unwrap())
}

/// The frames that were written, and the sections. The guest has RAM on both sides of the hole
/// below 4 GiB, and on two nodes, since an address differs from an offset into RAM in both cases.
static CALIBRATION: LazyLock<([Vec<u64>; 2], [Section; 8])> = LazyLock::new(|| {
    let options = "--memory 3584M --nodes 2 --rig-option cache_size=1M --rig-option kernel=off";
    let (frames, report) = rigged(options, "pagewright-workload calibrate");
    (serde_json::from_str(&frames).unwrap(), report.sections.try_into().unwrap())
});

#[track_caller]
fn assert_near(count: u64, expected: u64) {
    assert!(count.abs_diff(expected) <= SLACK, "{count} is not near {expected}");
}

#[test]
fn a_known_frame_is_seen_at_its_true_address() {
    let ([high, low], sections) = &*CALIBRATION;
    assert!(high.iter().all(|&frame| frame >= 1 << 20) && low.iter().all(|&frame| frame < 1 << 20));
    for (frames, section) in [high, low].into_iter().zip(sections) {
        let seen: HashMap<u64, u64> = section.frame_writebacks.iter().copied().collect();
        assert_eq!(frames.len(), 512);
        assert!(frames.iter().all(|frame| seen.get(frame) == Some(&LINES_A_PAGE)));
    }
}

#[test]
fn each_written_line_is_written_back_once_for_its_cpu() {
    for (cpu, section) in [1, 0].into_iter().zip(&CALIBRATION.1) {
        assert_near(section.cpus[cpu].writebacks, (2 << 20) / 64);
        assert_near(section.total.writebacks, (2 << 20) / 64);
        assert_eq!(section.max_frame_writebacks, LINES_A_PAGE);
    }
}

#[test]
fn a_set_that_fits_the_cache_misses_only_once() {
    let (cold, warm) = (&CALIBRATION.1[2].total, &CALIBRATION.1[3].total);
    let lines = 14 * 16 * LINES_A_PAGE;
    assert_near(cold.llc_misses, lines);
    assert!(warm.accesses >= lines && warm.llc_misses < 8, "{warm:?}");
}

#[test]
fn two_rows_of_one_bank_conflict_and_two_banks_do_not() {
    let (same, different) = (&CALIBRATION.1[4].total, &CALIBRATION.1[5].total);
    assert_near(same.row_conflicts, 2 * RUN * LINES_A_PAGE);
    assert!(different.llc_misses > RUN * LINES_A_PAGE, "{different:?}");
    assert!(different.row_conflicts <= 2 * RUN + SLACK, "{different:?}");
}

#[test]
fn two_cpus_conflict_only_in_a_bank_that_they_share() {
    let (same, different) = (&CALIBRATION.1[6].cpus, &CALIBRATION.1[7].cpus);
    let lines = 16 * RUN * LINES_A_PAGE;
    assert!(same[0].cross_conflicts > lines / 2, "{same:?}");
    assert!(different.iter().all(|cpu| cpu.llc_misses > lines / 2), "{different:?}");
    assert!(different[0].cross_conflicts < lines / 100, "{different:?}");
}

#[test]
fn without_marks_the_whole_command_counts_kernel_included() {
    let (_, report) = rigged("--memory 256M --cpus 1", "head -c 4M /dev/zero >/tmp/file");
    assert_eq!(report.sections.len(), 1);
    assert!(report.all.total.writebacks >= (4 << 20) / 64);
    let json = serde_json::to_value(&report).unwrap();
    for key in ["llc_misses", "row_conflicts", "writebacks", "max_frame_writebacks"] {
        assert!(json[key].as_u64().unwrap() > 0, "{key}");
    }
}

#[test]
fn a_bad_option_is_named_and_the_old_report_is_kept() {
    let report = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&report, "old").unwrap();
    let options = ["--rig", report.path().to_str().unwrap(), "--rig-option", "bank_map=13,x"];
    let output = qemu_run(&options, &["true"]).output().unwrap();
    assert_eq!(output.status.code(), Some(255));
    assert!(String::from_utf8_lossy(&output.stderr).contains("bank_map=13,x"));
    assert_eq!(std::fs::read(&report).unwrap(), b"old");
}
