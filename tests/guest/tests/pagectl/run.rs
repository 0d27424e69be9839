// SPDX-License-Identifier: GPL-2.0-only
//! `run`.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};

use anyhow::Result;
use guest_tests::*;
use witness::*;

use crate::{groups, in_cgroups, machine_with_map};

/// Starts `pagectl run OPTIONS -- sleep`, and returns it with the pid of `sleep` once that sleeps.
fn sleeper(options: &str) -> Result<(Child, u32)> {
    let run = Command::new("sh")
        .arg("-c")
        .arg(format!("exec pagectl run {options} -- sleep 999"))
        .spawn()?;
    let mut pid = String::new();
    eventually("the command sleeps", || {
        pid = sh(&format!("cat {CGROUP_ROOT}/pagectl-{}/cgroup.procs || true", run.id()))?;
        Ok(fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|s| s.contains("(sleep) S")))
    })?;
    Ok((run, pid.parse()?))
}

#[test]
fn it_places_a_command_passes_its_status_and_cleans_up() -> Result<()> {
    let _machine = machine_with_map()?;
    let outcome = pagectl("run --bins 6 -- sh -c 'sleep 999 & pagectl --json verify $$; exit 7'")?;
    let report: serde_json::Value = serde_json::from_str(&outcome.is(7, &[]).text)?;
    assert!(report["bins"][6] == report["private_pages"] && report["bins"][6] != 0, "{report}");
    pagectl("run --bins 99 -- true")?.is(2, &["is past the map", "pagectl map show"]);
    pagectl("run --exclusive -- true")?.is(2, &["exclusive needs bins"]);
    pagectl("run --bins 1 -- pagectl run --bins 2 -- true")?.is(2, &["bin 2, which its parent"]);
    pagectl("run --bins 1 -- /nowhere")?.is(2, &["cannot run \"/nowhere\""]);
    pagectl("run -- sh -c 'kill -9 $$'")?.is(137, &[]);
    assert_eq!(groups()?, 0);
    Ok(())
}

#[test]
fn it_stays_under_its_callers_limit_and_leaves_that_group_as_it_was() -> Result<()> {
    let _machine = machine_with_map()?;
    Group::root().set("cgroup.subtree_control", "+memory")?;
    let unit = Group::root().child("unit", &[("memory.max", "16M")])?;
    let _resident = Parked::new(&unit, || Ok(()))?;
    let text = in_cgroups(
        "pagectl run --parent /unit --bins 4-7 -- pagectl verify /unit | grep -c '^0 of .* private'
        echo $$ >unit/cgroup.procs
        pagectl run --bins 0-7 -- pagectl run --bins 3 -- sed 's/[0-9]//g' /proc/self/cgroup
        pagectl run --bins 0-7 -- dd if=/dev/zero of=/dev/null bs=32M count=1 || echo $?
        for n in 1 2 3 4; do pagectl run --bins $n -- sh -c 'cat .$(cut -c4- /proc/self/cgroup)/palloc.bins' & done | sort",
    )?;
    assert_eq!(text, "1\n::/unit/pagectl-/pagectl-\n137\n1\n2\n3\n4");
    assert_eq!(
        (unit.get("cgroup.type")?, unit.get("cgroup.subtree_control")?, groups()?),
        ("domain".into(), "".into(), 1)
    );

    in_cgroups("mkdir unit/child")?;
    pagectl("run --parent /unit --bins 1 -- true")?.is(2, &["has both processes and groups"]);
    assert_eq!(unit.get("child/cgroup.type")?, "domain");
    Ok(())
}

#[test]
fn no_signal_leaves_a_claim_behind() -> Result<()> {
    let _machine = machine_with_map()?;
    for signal in [libc::SIGUSR1, libc::SIGTERM, libc::SIGALRM, 40] {
        let (mut run, _) = sleeper("--bins 1 --exclusive")?;
        sh(&format!("kill -{signal} {}", run.id()))?;
        assert_eq!((run.wait()?.signal(), groups()?), (Some(signal), 0));
    }
    let (mut run, pid) = sleeper("--bins 1 --exclusive")?;
    run.kill().and_then(|()| run.wait())?;
    pagectl("run --bins 1 -- true")?.is(2, &["which is exclusive to"]);
    sh(&format!("kill {pid}"))?;
    eventually("the janitor has removed the group", || Ok(groups()? == 0))?;

    let (mut run, pid) = sleeper("--bins 1 --exclusive")?;
    sh(&format!("kill -STOP {0}; kill -9 $(pgrep -P {0}) {0}", run.id()))?;
    run.wait()?;
    eventually("the command has gone", || Ok(!fs::exists(format!("/proc/{pid}"))?))?;
    pagectl("run --bins 1 -- true")?.is(0, &[]);
    assert_eq!(groups()?, 0);
    Ok(())
}

#[test]
fn the_command_gets_its_callers_signal_dispositions() -> Result<()> {
    let _machine = machine_with_map()?;
    for options in ["", "--ignore-signal=HUP,PIPE,CHLD --block-signal=USR2"] {
        let masks = |run: &str| {
            sh(&format!("env {options} {run} grep -E '^Sig(Ign|Blk)' /proc/self/status"))
        };
        assert_eq!(masks("pagectl run --")?, masks("")?);
    }
    Ok(())
}

/// Runs a bash script on a terminal, and types Ctrl-C whenever it prints `ready`.
fn on_terminal(script: &str) -> Result<String> {
    let typist = "
import os, pty, sys
pid, terminal = pty.fork()
if pid == 0:
    os.execvp('bash', ['bash', '/tmp/script'])
try:
    for line in open(terminal):
        print(line.strip().replace('^C', ''))
        if 'ready' in line:
            os.write(terminal, b'\\3')
except OSError:
    print('status', os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))";
    fs::write("/tmp/script", script)?;
    fs::write("/tmp/typist.py", typist)?;
    sh("/usr/bin/python3 -IS /tmp/typist.py")
}

#[test]
fn ctrl_c_arrives_once_and_ends_a_loop() -> Result<()> {
    let _machine = machine_with_map()?;
    // The command takes the terminal's signal while pagectl is stopped, so that a second could not
    // merge with it. A second would come before SIGUSR1, which has a higher number.
    let counter = "
import os, signal as s
s.pthread_sigmask(s.SIG_BLOCK, [s.SIGINT, s.SIGUSR1])
os.kill(os.getppid(), s.SIGSTOP)
print('ready', flush=True)
print(s.sigwait([s.SIGINT]).name)
os.kill(os.getppid(), s.SIGUSR1)
os.kill(os.getppid(), s.SIGCONT)
print(s.sigwait([s.SIGINT, s.SIGUSR1]).name)";
    fs::write("/tmp/counter.py", counter)?;
    let text = on_terminal("exec pagectl run -- /usr/bin/python3 -IS /tmp/counter.py")?;
    assert_eq!(text, "ready\nSIGINT\nSIGUSR1\nstatus 0");
    let text = on_terminal(
        "for n in 1 2; do pagectl run -- /usr/bin/python3 -ISc \"
import signal as s
s.signal(s.SIGINT, s.SIG_DFL)
print('ready', flush=True)
s.pause()\"; done",
    )?;
    assert_eq!((text.as_str(), groups()?), ("ready\nstatus -2", 0));
    Ok(())
}

#[test]
fn private_copies_put_a_programs_code_in_its_bins() -> Result<()> {
    let _machine = machine_with_map()?;
    let mounts = fs::read_to_string("/proc/self/mounts")?;
    let outside = |options: &str| -> Result<usize> {
        let (mut run, pid) = sleeper(options)?;
        let frames =
            frames_in_mappings(pid, |line, _| line.ends_with("/sleep") || line.contains(".so"))?;
        assert!(frames.len() > 100, "{} pages of code", frames.len());
        assert_eq!(fs::read_link(format!("/proc/{pid}/exe"))?, fs::canonicalize("/bin/sleep")?);
        sh(&format!("kill {}", run.id()))?;
        run.wait()?;
        Ok(Map::PAPER.outside(&frames, &[4, 5]))
    };
    assert!(outside("--bins 4-5")? > 0);
    assert_eq!(outside("--bins 4-5 --private-copies")?, 0);

    fs::write(
        "/tmp/a script",
        "#!/usr/bin/env bash\nstat -fc %T /bin/bash /etc/passwd /etc/group\necho >>/etc/passwd",
    )?;
    sh("chmod +x '/tmp/a script'")?;
    pagectl("run --private-copies --copy /etc/passwd -- '/tmp/a script'")?
        .is(1, &["tmpfs\ntmpfs\noverlay", "Read-only"]);
    pagectl("run --private-copies -- busybox true")?.is(0, &[]);
    sh("cp /bin/true /tmp/set-id; chmod u+s /tmp/set-id")?;
    pagectl("run --private-copies -- /tmp/set-id")?.is(2, &["set-ID"]);
    assert_eq!(fs::read_to_string("/proc/self/mounts")?, mounts);
    Ok(())
}
