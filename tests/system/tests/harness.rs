// SPDX-License-Identifier: GPL-2.0-only
//! `make test` and `make test-all`, in a stand-in checkout whose tests and guests are make-believe.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use system_tests::host_shell;
use tempfile::TempDir;

/// Each kind notes that it ran. It fails if the file `fail` names it, and first runs the file `during`.
const KINDS: &str = r#"USUAL=(host guest) SLOW=(long linux7) SOAKS=(soak)
    pretend() {
        echo "$*" >>../events
        [ ! -e ../during ] || . ../during
        ! grep -qsx "$1" ../fail && echo 'test result: ok. 1 passed; 0 failed;'
    }
    for kind in host guest long linux7; do eval "test_$kind() { pretend $kind \"\$@\"; }"; done"#;

/// It notes when a guest starts and stops, and stays until `company` guests have started.
const QEMU: &str = r#"#!/bin/bash
    cd "$ROOT/.."
    [[ $* =~ -initrd\ ([^ ]*)/initrd.*suite=([a-z]*) ]]
    run=${BASH_REMATCH[1]} suite=${BASH_REMATCH[2]}
    echo "+$suite" >>events
    until [ "$(grep -c ^+ events)" -ge "$(cat company)" ] || ((SECONDS > 60)); do sleep 0.1; done
    sleep 0.5
    echo "-$suite" >>events
    ! grep -qsx "$suite" fail || exit 0
    echo 'test result: ok. 1 passed; 0 failed;' >"$run/1"
    echo 0 >"$run/control/status""#;

const FIND_QEMU: &str = r#"find_qemu() { emulator=("$ROOT/../qemu"); }; tsc_parameter() { :; }"#;

struct Checkout(TempDir);

/// Whether a run succeeded, what it printed, and what the stand-ins noted.
struct Run {
    ok: bool,
    out: String,
    errors: String,
    events: String,
}

impl Run {
    #[track_caller]
    fn assert(&self, ok: bool, events: &str, last_line: &str) {
        let found = (self.ok, &*self.events, self.out.lines().last().unwrap_or(""));
        assert_eq!(found, (ok, events, last_line), "{}{}", self.out, self.errors);
    }
}

impl Checkout {
    fn new() -> Checkout {
        let checkout = Checkout(TempDir::new().unwrap());
        host_shell(r#"mkdir "$1/tree"; cp -r Makefile scripts "$1/tree""#, checkout.0.path());
        checkout.put("../linux", "");
        checkout.put("scripts/setup.sh", "#!/bin/sh");
        checkout
    }

    fn with_kinds() -> Checkout {
        let checkout = Checkout::new();
        checkout.put("scripts/lib/kinds.sh", KINDS);
        checkout.put("tests/guest/tests/bins.rs", "");
        checkout
    }

    /// The suites `a` and `b` have one CPU, `c` has two, and `d`, which is a folder, has four.
    fn with_suites() -> Checkout {
        let checkout = Checkout::new();
        let note = |event| format!("#!/bin/sh\necho {event} >>\"$ROOT/../events\"\n");
        checkout.put("scripts/setup.sh", &note("setup"));
        checkout.put("scripts/build-kernel.sh", &(note("build") + "echo \"$LINUX_SOURCE\""));
        checkout.put("scripts/unpacked.sh", "#!/bin/sh");
        checkout.put("../qemu", QEMU);
        checkout.put("scripts/lib/qemu.sh", FIND_QEMU);
        checkout.put("../company", "1");
        checkout.put("Cargo.toml", "[workspace]\nresolver = '2'\nmembers = ['tests/guest']");
        checkout
            .put("Cargo.lock", "version = 4\n[[package]]\nname = 'guest-tests'\nversion = '0.0.0'");
        let package = "[package]\nname = 'guest-tests'\nedition = '2021'";
        checkout.put("tests/guest/Cargo.toml", package);
        for (file, boot) in
            [("a", "--icount"), ("b", "--cpus 1"), ("c", ""), ("d/main", "--cpus 4")]
        {
            let text = format!("// boot: {boot}\n// boot: --append suite={}\n", &file[..1]);
            checkout.put(&format!("tests/guest/tests/{file}.rs"), &text);
        }
        checkout
    }

    fn put(&self, file: &str, text: &str) {
        let path = self.0.path().join("tree").join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    fn run(&self, script: &str) -> Run {
        let top = self.0.path();
        self.put("../events", "");
        let mut shell = Command::new("bash");
        shell.args(["-c", script]);
        shell.current_dir(top.join("tree")).env("MAKEFLAGS", "-s").env_remove("MAKELEVEL");
        shell.env("PAGEWRIGHT_CACHE", top.join("cache")).env("PAGEWRIGHT_SERIES", "6.12");
        shell
            .env("PAGEWRIGHT_LINUX", top.join("linux"))
            .env("PAGEWRIGHT_LINUX_7", top.join("linux"));
        let output = shell.output().unwrap();
        let events = fs::read_to_string(top.join("events")).unwrap();
        Run {
            ok: output.status.success(),
            out: String::from_utf8(output.stdout).unwrap(),
            errors: String::from_utf8(output.stderr).unwrap(),
            events: Vec::from_iter(events.lines()).join(", "),
        }
    }
}

const EVERY_PART: &str = "host, guest, long, linux7";
const NONE_OWED: &str = "0 of 4 parts still owed";

#[test]
fn test_all_runs_only_what_is_owed_and_make_test_always_runs() {
    let checkout = Checkout::with_kinds();
    checkout.put("../fail", "long");
    checkout.run("make test").assert(true, "host, guest", "2 passed, 0 failed");
    checkout.run("make test-all").assert(false, "long, linux7", "1 of 4 parts still owed: long");
    checkout.put("../fail", "");
    checkout.run("make test-all").assert(true, "long", NONE_OWED);
    checkout.run("make test-all").assert(true, "", NONE_OWED);

    // A failure takes a pass back.
    checkout.put("../fail", "host");
    checkout.run("ONLY=bins make test").assert(false, "host, guest", "1 passed, 1 failed");
    checkout.run("make test-all").assert(false, "host", "1 of 4 parts still owed: host");
}

#[test]
fn a_pass_stands_as_long_as_its_inputs() {
    let checkout = Checkout::with_kinds();
    checkout.put("docs/page.md", "");
    checkout.run("make test-all").assert(true, EVERY_PART, NONE_OWED);
    for (file, again) in [
        ("docs/page.md", ""),
        ("target/file", ""),
        ("patches/7/0001.patch", "linux7"),
        ("tests/guest/tests/bins.rs", "guest, linux7"),
        ("tests/long/tests/new.rs", "long, linux7"),
        ("rust/new.rs", EVERY_PART),
        ("../linux", EVERY_PART),
    ] {
        checkout.put(file, "changed");
        checkout.run("make test-all").assert(true, again, NONE_OWED);
    }
    checkout.run("make test-all LINUX=7").assert(true, "host, guest, long", NONE_OWED);
}

#[test]
fn a_partial_or_disturbed_run_is_no_pass() {
    let checkout = Checkout::with_kinds();
    let one = "1 passed, 0 failed";
    checkout.run("make test ONLY=bins").assert(true, "guest --test bins", one);
    checkout.run("scripts/test.sh host filter").assert(true, "host filter", one);
    checkout.run("SOAK_SECONDS=1 scripts/test.sh linux7").assert(true, "linux7", one);
    checkout.run("scripts/test.sh all filter").assert(false, "", "");
    checkout.run("make test-all").assert(true, EVERY_PART, NONE_OWED);

    checkout.put("../during", "echo >rust.rs");
    checkout.run("scripts/test.sh long").assert(true, "long", one);
    checkout.put("../during", r#"[ "$1" != guest ] || { kill $$; exit 1; }"#);
    let owed = "3 of 4 parts still owed: guest long linux7";
    checkout.run("make test-all").assert(false, "host, guest", owed);
}

#[test]
fn a_bad_suite_kind_or_setting_is_named() {
    let checkout = Checkout::with_suites();
    for (script, cause) in [
        ("make test ONLY=e", "there is no guest suite called 'e'; choose from a b c d\n"),
        ("make test ONLY='a b'", "there is no guest suite called 'a b'"),
        ("scripts/test.sh quick", "there is no kind of test called 'quick'; choose from host"),
        ("PAGEWRIGHT_CORES=0 make test", "PAGEWRIGHT_CORES=0: expected a number"),
        ("PAGEWRIGHT_ACCEL=xen make run", "PAGEWRIGHT_ACCEL=xen: expected tcg"),
    ] {
        let run = checkout.run(script);
        run.assert(false, "", "");
        assert!(run.errors.contains(cause), "{}", run.errors);
    }
}

#[test]
fn suites_share_one_build_and_are_timed_and_a_dead_guest_stops_no_other() {
    let checkout = Checkout::with_suites();
    let run = checkout.run("make test ONLY=d");
    run.assert(true, "setup, setup, build, +d, -d", "1 passed, 0 failed");
    checkout.put("../fail", "b");
    let run = checkout.run("PAGEWRIGHT_CORES=1 scripts/test.sh guest");
    run.assert(false, "setup, setup, build, +a, -a, +b, -b, +c, -c, +d, -d", "3 passed, 1 failed");
    for line in [" s  a\n", " s  b FAILED\n", " s  c\n", " s  d\n"] {
        assert!(run.errors.contains(line), "{}", run.errors);
    }
}

#[test]
fn guests_run_side_by_side_only_with_a_core_for_each_of_their_cpus() {
    let checkout = Checkout::with_suites();
    for (cores, company, order) in [(2, 2, "++--+-+-"), (4, 3, "+++---+-")] {
        checkout.put("../company", &company.to_string());
        let mut run = checkout.run(&format!("PAGEWRIGHT_CORES={cores} scripts/test.sh guest"));
        run.events.retain(|sign| "+-".contains(sign));
        run.assert(true, order, "4 passed, 0 failed");
    }
}
