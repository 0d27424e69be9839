// SPDX-License-Identifier: GPL-2.0-only
//! `scripts/qemu-run.sh` behaves like a local command. The tests may boot side by side.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use regex::Regex;
use system_tests::{guest_shell, qemu_run};

const SMALL: [&str; 4] = ["--memory", "256M", "--cpus", "1"];

#[track_caller]
fn assert_fails(options: &[&str], script: &str, cause: &str) {
    let output = qemu_run(options, &["sh", "-c", script]).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(255), "{errors}");
    assert!(errors.contains(cause), "{errors}");
    assert_eq!(output.stdout, b"");
}

#[test]
fn streams_arguments_and_status_are_the_commands_own() {
    // What it leaves running must not keep the guest alive, and SIGINT must not be ignored.
    let script = r#"cat; printf '[%s]' "$@"; echo oops >/dev/stderr; sleep 1000 &
        grep -q '^SigIgn:.0*$' /proc/self/status && exit 42"#;
    let mut run = qemu_run(&SMALL, &["sh", "-c", script, "sh", "it's $HOME, & `id`", "", "a\nb"]);
    run.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = run.spawn().unwrap();
    let bytes: Vec<u8> = (0..=255).cycle().take(20_000).collect();
    child.stdin.take().unwrap().write_all(&bytes).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(42), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.stdout == [&bytes[..], b"[it's $HOME, & `id`][][a\nb]"].concat());
    assert!(String::from_utf8_lossy(&output.stderr).contains("oops\n"));
}

/// The host stamps two directories. However busy it is, the time between them is no shorter than
/// the guest's sleep, and no longer than the guest's readings around them.
#[test]
fn the_guests_clock_keeps_the_hosts_time() {
    let share = tempfile::tempdir().unwrap();
    let options = [&SMALL[..], &["--share", share.path().to_str().unwrap()]].concat();
    let script = "cd /mnt/share
        cut -d' ' -f1 /proc/uptime; mkdir before; sleep 3; mkdir after; cut -d' ' -f1 /proc/uptime";
    let uptimes: Vec<f64> =
        guest_shell(&options, script).lines().map(|line| line.parse().unwrap()).collect();
    let stamp = |name| fs::metadata(share.path().join(name)).unwrap().modified().unwrap();
    let host = stamp("after").duration_since(stamp("before")).unwrap().as_secs_f64();
    assert!((2.9..(uptimes[1] - uptimes[0]) * 1.03).contains(&host), "{host} s for {uptimes:?}");
}

#[test]
fn the_options_shape_the_guest() {
    let directory = tempfile::Builder::new().prefix("a, b").tempdir().unwrap();
    let (share, ram) = (directory.path(), directory.path().join("ram"));
    fs::write(share.join("in"), "shared").unwrap();
    let mut options = vec!["--share", share.to_str().unwrap(), "--ram-file", ram.to_str().unwrap()];
    options.extend("--memory 256M --nodes 2 --icount --disk 8M --append witness=1".split(' '));
    let script = "cp /mnt/share/in /mnt/share/out; grep -o witness=1 /proc/cmdline
        printf 'kept in %s' RAM >/tmp/file
        cd /sys; cat devices/system/cpu/online devices/system/node/online block/vda/size";
    assert_eq!(guest_shell(&options, script), "witness=1\n0\n0-1\n16384\n");
    assert_eq!(fs::read(share.join("out")).unwrap(), b"shared");
    let ram = fs::read(ram).unwrap();
    assert_eq!(ram.len(), 256 << 20);
    assert!(ram.chunks(4096).any(|page| page.starts_with(b"kept in RAM")));
}

#[test]
fn a_kernel_report_fails_a_command_that_succeeded() {
    let script = "echo '<1>WARNING: made up by a test' >/dev/kmsg";
    assert_fails(&SMALL, script, "WARNING: made up by a test");
}

#[test]
fn a_guest_that_dies_or_times_out_gives_255() {
    assert_fails(&[&SMALL[..], &["--append", "rdinit=/none"]].concat(), "true", "Kernel panic");
    assert_fails(&["--timeout", "1"], "sleep 1000", "timed out after 1 s");
}

/// No process could tell of this hang, since a real-time task keeps the only CPU to itself.
#[test]
fn a_guest_that_times_out_shows_the_state_and_stack_of_each_task() {
    let script = "sleep 1000 & sleep 1; echo -1 >/proc/sys/kernel/sched_rt_runtime_us
        exec chrt -f 99 sha1sum /dev/zero";
    let options = [&SMALL[..], &["--timeout", "45"]].concat();
    let output = qemu_run(&options, &["sh", "-c", script]).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(255), "{errors}");
    for line in [
        r"CPU: 0 .* Comm: sha1sum: .*nmi",
        r"task:init state:S pid:1: .* do_wait ",
        r"task:sleep state:S pid:\d+: .* do_nanosleep ",
        r"task:sha1sum state:R ",
        r"timed out after 45 s",
    ] {
        assert!(Regex::new(line).unwrap().is_match(&errors), "{line}\n{errors}");
    }
}

#[test]
fn a_bad_option_is_named() {
    for [option, value] in [
        ["--kernel", "newest"],
        ["--memory", "lots"],
        ["--cpus", "0"],
        ["--timeout", "1m"],
        ["--share", "/no/such/directory"],
        ["--rig", "/no/such/directory/report.json"],
        ["--rig-option", "ways=8"],
        ["--colour", "red"],
    ] {
        assert_fails(&[option, value], "true", option);
    }
}
