// SPDX-License-Identifier: GPL-2.0-only
//! The installed tools under real systemd, which is the first process of a PID namespace.
// boot: --memory 512M --dimm 128M --append cma_global=2x4M

use std::fs;
use std::process::{Child, Command, Stdio};

use anyhow::{ensure, Result};
use guest_tests::*;
use serde_json::json;
use witness::*;

const UNITS: &str = "/tmp/units";
const SLEEP: &str = "Type=exec\nExecStart=sleep infinity";

struct Systemd {
    unshare: Child,
    pid: String,
}

impl Systemd {
    /// Boots with this configuration, and these services by name and `[Service]` section.
    fn boot(config: &str, services: &[(&str, &str)]) -> Result<Systemd> {
        machine().set("bank_map", "")?;
        configure(config)?;
        sh(&format!(
            "rm -rf {UNITS} /tmp/generators /run/systemd; mkdir -p {UNITS} /tmp/generators; cd {UNITS}
            ln -s $(command -v pagectl) /tmp/generators/pagectl-generator
            ln -sf $(command -v pagectl) /usr/local/bin/
            cp {}/../../tools/pagectl/systemd/* .
            for name in sysinit shutdown; do printf '[Unit]\\nDefaultDependencies=no\\n' >$name.target; done
            printf '[Unit]\\nWants=pagectl-apply.service\\n' >basic.target",
            env!("CARGO_MANIFEST_DIR")
        ))?;
        for (name, section) in services {
            fs::write(format!("{UNITS}/{name}.service"), format!("[Service]\n{section}\n"))?;
        }
        let mut unshare = Command::new("unshare");
        unshare.args([
            "--pid",
            "--fork",
            "--mount-proc",
            "/lib/systemd/systemd",
            "--unit=basic.target",
        ]);
        unshare.args(["--log-target=kmsg", "--show-status=no"]).env("container", "test");
        unshare
            .env("SYSTEMD_GENERATOR_PATH", "/tmp/generators")
            .env("SYSTEMD_ENVIRONMENT_GENERATOR_PATH", UNITS);
        unshare.env(
            "SYSTEMD_UNIT_PATH",
            format!("/run/systemd/transient:{UNITS}:/run/systemd/generator"),
        );
        let unshare =
            unshare.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        eventually("systemd listens", || Ok(fs::exists("/run/systemd/private")?))?;
        let systemd = Systemd { pid: sh(&format!("pgrep -P {}", unshare.id()))?, unshare };
        systemd.run("systemctl start basic.target")?;
        Ok(systemd)
    }

    /// Runs a script beside systemd.
    fn run(&self, script: &str) -> Result<String> {
        fs::write("/tmp/script", script)?;
        sh(&format!("nsenter -t {} -p -m sh -e /tmp/script 2>&1", self.pid))
    }
}

impl Drop for Systemd {
    fn drop(&mut self) {
        sh(&format!("kill -9 {}", self.pid)).unwrap();
        self.unshare.wait().unwrap();
        sh("cd /sys/fs/cgroup; for pid in $(cat init.scope/cgroup.procs); do echo $pid >cgroup.procs || true; done
            until find . -mindepth 1 -depth -type d -delete 2>/dev/null; do sleep 0.05; done")
        .unwrap();
    }
}

fn configure(text: &str) -> Result<()> {
    Ok(fs::write("/etc/pagewright.toml", format!("version = 1\nbank_map = 'xeon-w3530'\n{text}"))?)
}

/// Checks by pagemap that the stack and heap of a group's one process are in these bins.
fn is_placed(group: &str, bins: &[usize]) -> Result<()> {
    let pid: u32 = Group::root().get(&format!("{group}/cgroup.procs"))?.parse()?;
    eventually("it sleeps", || {
        Ok(fs::read_to_string(format!("/proc/{pid}/stat"))?.contains("(sleep) S"))
    })?;
    let frames = stack_and_heap(pid)?;
    ensure!(Map::PAPER.outside(&frames, bins) == 0, "{group}: {frames:?}");
    Ok(())
}

fn roots_bins() -> Result<String> {
    Group::root().get("palloc.bins.effective")
}

#[test]
fn the_file_alone_places_services_and_slices_at_each_start() -> Result<()> {
    let systemd = Systemd::boot(
        r"[groups.'rt-fast.slice']
        bins = '0-3'
        exclusive = true
        [groups.'io.service']
        bins = 8
        [groups.'alias.service']
        bins = 9
        [groups.'worker@a\x2db.service']
        bins = 10
        [groups.'jailed.service']
        bins = 12
        [groups.'/plain']
        bins = 11",
        &[
            ("control", &format!("{SLEEP}\nSlice=rt-fast.slice")),
            ("io", SLEEP),
            (
                "locked",
                &format!(
                    "{SLEEP}\nUser=nobody\nProtectControlGroups=yes\nProtectKernelTunables=yes"
                ),
            ),
            ("worker@", SLEEP),
            ("jailed", "RootDirectory=/tmp/jail\nExecStart=/busybox sleep 999"),
        ],
    )?;
    systemd.run(&format!("ln -s locked.service {UNITS}/alias.service; systemctl daemon-reload"))?;
    assert_eq!(Group::root().get("plain/palloc.bins")?, "11");
    systemd
        .run("mkdir -p /tmp/jail; cp $(command -v busybox) /tmp/jail; systemctl start jailed")?;
    assert_eq!(Group::root().get("system.slice/jailed.service/palloc.bins")?, "12");
    for _ in 0..2 {
        systemd.run(r"systemctl restart control io locked 'worker@a\x2db'")?;
        is_placed("rt.slice/rt-fast.slice/control.service", &[0, 1, 2, 3])?;
        is_placed("system.slice/_io.service", &[8])?;
        is_placed("system.slice/locked.service", &[9])?;
        is_placed(r"system.slice/system-worker.slice/worker@a\x2db.service", &[10])?;
        assert_eq!(roots_bins()?, "4-15");
        let again = systemd.run("pagectl apply")?;
        assert!(again.contains("in force already") && !again.contains("skip"), "{again}");
        systemd.run("systemctl stop rt.slice")?;
        assert_eq!(roots_bins()?, "0-15");
    }
    // Drop-ins that outlive their entries, or the file, do no harm.
    configure("")?;
    systemd.run("systemctl restart io; rm /etc/pagewright.toml; systemctl restart control")?;
    assert_eq!(roots_bins()?, "0-15");
    Ok(())
}

#[test]
fn whatever_a_unit_says_it_runs_with_its_settings_or_not_at_all() -> Result<()> {
    let jailed = "RootDirectory=/tmp/jail\nExecStart=/busybox sleep 999\nRestart=always";
    let own_bins = "cat /sys/fs/cgroup/system.slice/%n/palloc.bins";
    let placed =
        ["overridden.service", "hidden.service", "talks.service", "jailed.service", "a.scope"];
    let config = placed.map(|unit| format!("[groups.'{unit}']\nbins = '2-3'\n")).concat();
    let systemd = Systemd::boot(
        &format!("{config}[groups.'lenient.service']\nbins = 99"),
        &[
            ("overridden", &format!("{SLEEP}\nExecStartPre=false")),
            ("hidden", &format!("{SLEEP}\nUser=nobody\nTemporaryFileSystem=/etc:ro /run")),
            ("talks", &format!("Type=oneshot\nExecStartPre={own_bins}\nExecStart=echo data\nStandardOutput=append:/tmp/out")),
            ("lenient", &format!("{SLEEP}\nSuccessExitStatus=1 2 255 SIGKILL\nStandardOutput=append:/tmp/out")),
            ("jailed", jailed),
            ("journal", "Type=notify\nExecStart=/lib/systemd/systemd-journald\nStandardOutput=null"),
        ],
    )?;
    systemd.run(&format!(
        "mkdir -p /tmp/jail {UNITS}/overridden.service.d; cp -n $(command -v busybox) /tmp/jail
        printf '[Service]\\nExecCondition=\\nExecStartPre=\\n' >{UNITS}/overridden.service.d/override.conf
        systemd-id128 new >/etc/machine-id
        systemctl daemon-reload; systemctl start journal; systemctl start overridden hidden talks jailed
        systemctl start lenient || true; systemd-run --scope --unit=a sleep infinity >/dev/null 2>&1 &"
    ))?;
    let group = |unit: &str| Group::existing(format!("{CGROUP_ROOT}/system.slice/{unit}"));
    let process = |unit: &str| group(unit).get("cgroup.procs").unwrap_or_default();
    eventually("the scope runs", || Ok(!process("a.scope").is_empty()))?;
    let first = process("jailed.service");
    sh(&format!("kill -9 {first}"))?;
    eventually("it is restarted", || Ok(!["", &first].contains(&&*process("jailed.service"))))?;

    let seen = json!({
        "bins": (["overridden.service", "hidden.service", "jailed.service", "a.scope"]
            .map(|unit| group(unit).get("palloc.bins").unwrap_or_default())),
        "lenient": systemd.run("systemctl is-active lenient || true")?,
        "output": fs::read_to_string("/tmp/out")?,
    });
    assert_eq!(seen, json!({"bins": (["2-3"; 4]), "lenient": "failed", "output": "2-3\ndata\n"}));
    is_placed("system.slice/overridden.service", &[2, 3])?;
    is_placed("system.slice/hidden.service", &[2, 3])?;
    eventually("the journal has the cause", || {
        Ok(systemd.run("journalctl -u lenient")?.contains("\"99\" is past the map"))
    })?;
    let alone = "systemctl stop jailed; systemctl start --job-mode=ignore-dependencies jailed";
    assert!(systemd.run(alone).is_err_and(|error| error.to_string().contains("Assertion failed")));
    Ok(())
}

#[test]
fn one_units_fault_stops_that_unit_alone() -> Result<()> {
    let systemd = Systemd::boot(
        "[groups.'syntax.service']\nbins = 0-3\n[groups.'key.service']\nbin = 1\n\
         [groups.'range.service']\nbins = 99\n[groups.'good.service']\nbins = '4-5'\n\
         [groups.'pinned.service']\nbins = '6-7'\nmigrate = true\n[groups.quotes.service]\nbins = 1\n",
        &["syntax", "key", "range", "quotes", "good", "pinned"].map(|name| (name, SLEEP)),
    )?;
    systemd.run("systemctl start pinned")?;
    let (pinned, memory) =
        (Group::existing("/sys/fs/cgroup/system.slice/pinned.service"), Mapping::anonymous(MIB)?);
    pinned.set("palloc.bins", "8-9")?;
    let _holder = Parked::new(&pinned, || Ok(Pin::new(&memory)?))?;
    let states = "systemctl start syntax key range quotes good 2>/dev/null || true
        systemctl is-active syntax key range quotes good pagectl-apply | xargs";
    assert_eq!(systemd.run(states)?, "failed failed failed failed active failed");
    is_placed("system.slice/good.service", &[4, 5])?;
    assert_eq!(pinned.get("palloc.bins")?, "8-9");
    Ok(())
}

#[test]
fn names_mean_the_systems_units() -> Result<()> {
    let user = "Delegate=yes\nUser=nobody\nType=oneshot\nRemainAfterExit=yes\n\
                ExecStart=sh -c 'cd /sys/fs/cgroup/system.slice/%n; mkdir -p app.slice/camera.service; \
                sleep infinity & echo $! >app.slice/camera.service/cgroup.procs'";
    let old_style = format!("ExecStartPre=+pagectl apply /etc/pagewright.toml\n{SLEEP}");
    let systemd = Systemd::boot(
        "[groups.'camera.service']\nbins = 8\nexclusive = true",
        &[("user", user), ("camera", &old_style)],
    )?;
    assert!(systemd
        .run("systemctl start user; pagectl apply")?
        .contains("skip \"camera.service\""));
    assert_eq!(roots_bins()?, "0-15");
    systemd.run("systemctl start camera")?;
    is_placed("system.slice/camera.service", &[8])?;

    systemd.run("systemctl stop camera")?;
    for (config, cause) in [
        ("[groups.camera]\nbins = 1", "write \"camera.service\" for the unit"),
        ("[groups.'rt.slice']\nbins = '0-3'\nexclusive = true\n[groups.'camera.service']\nbins = 1", "exclusive to \"/rt.slice\""),
        ("[groups.'camra.service']\nbins = 1", "systemd has no unit \"camra.service\""),
    ] {
        configure(config)?;
        let text = systemd.run("pagectl apply || true")?;
        assert!(text.contains(cause), "{text}");
    }
    Ok(())
}

#[test]
fn run_in_a_unit_obeys_its_limit_and_stops_with_it() -> Result<()> {
    let run = "pagectl run --bins 4-7 --exclusive --";
    let systemd = Systemd::boot(
        "",
        &[
            ("main", &format!("ExecStart={run} sleep infinity")),
            ("stubborn", &format!("TimeoutStopSec=1\nExecStart=sh -c '{run} env --ignore-signal=TERM sleep infinity; true'")),
            ("script", &format!("ExecStart=sh -c '{run} sleep infinity; true'")),
            ("greedy", &format!("Type=oneshot\nMemoryMax=16M\nExecStart={run} dd if=/dev/zero of=/dev/null bs=32M count=1")),
        ],
    )?;
    for unit in ["main", "script", "stubborn"] {
        systemd.run(&format!("systemctl start {unit}"))?;
        let threads =
            format!("cat {CGROUP_ROOT}/system.slice/{unit}.service/*/cgroup.threads || true");
        eventually("the command runs", || Ok(!sh(&threads)?.is_empty()))?;
        let pid = sh(&threads)?;
        assert_eq!(roots_bins()?, "0-3,8-15");
        systemd.run(&format!("systemctl stop {unit}"))?;

        eventually("the claim has gone", || Ok(roots_bins()? == "0-15"))?;
        assert!(!fs::exists(format!("/proc/{pid}/exe"))?);
    }
    let result = "systemctl start greedy 2>/dev/null || systemctl show --value -p Result greedy";
    assert!(matches!(systemd.run(result)?.as_str(), "oom-kill" | "exit-code"));
    eventually("the claim has gone", || Ok(roots_bins()? == "0-15"))
}

/// Starts udev, with the package's rules alone.
fn with_udev() -> Result<Systemd> {
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
    sh(&format!("mkdir -p /etc/udev/rules.d; cp {root}/packaging/*.rules /etc/udev/rules.d"))?;
    let service = format!(
        "Type=notify\nEnvironment=RUN_AS=systemd-udevd PAGEWRIGHT_CACHE={}\n\
         ExecStart={root}/scripts/unpacked.sh udevadm",
        std::env::var("PAGEWRIGHT_CACHE")?
    );
    let systemd = Systemd::boot("", &[("udev", &service)])?;
    systemd.run("systemctl start udev")?;
    Ok(systemd)
}

#[test]
fn udev_opens_the_heaps_to_the_group_video() -> Result<()> {
    let _systemd = with_udev()?;
    for heap in ["cma_global", "linux,cma", "vidbuf_cached"] {
        fs::write(format!("/sys/class/dma_heap/{heap}/uevent"), "add")?;
        eventually(
            heap,
            || Ok(sh(&format!("stat -c %G:%a /dev/dma_heap/{heap}"))? == "video:660"),
        )?;
    }
    Ok(())
}

#[test]
fn wear_is_loaded_when_memory_comes_online_and_saved_on_a_timer() -> Result<()> {
    const FRAME: u64 = 1 << 20;
    const HISTORY: &str = r#"mkdir -p /var/lib/pagewright; python3 -c '
import struct, sys, zlib
body = b"PWWEAR\r\n" + struct.pack("<IIIQQI", 1, 4096, 1, 1 << 20, 1, 777777)
sys.stdout.buffer.write(body + struct.pack("<I", zlib.crc32(body)))' >/var/lib/pagewright/wear"#;
    let most_saved = || {
        Ok::<_, anyhow::Error>(pagectl_json("wear show /var/lib/pagewright/wear")?["max"].clone())
    };
    sh(HISTORY)?;
    let systemd = with_udev()?;
    systemd.run(&format!(
        "sed -i s/30min/1s/ {UNITS}/pagectl-wear-sync.timer; systemctl daemon-reload; systemctl start pagectl-wear"
    ))?;
    assert_eq!(systemd.run("systemctl is-active pagectl-wear-sync.timer")?, "active");
    systemd.run("systemctl stop pagectl-wear-sync.timer pagectl-wear-sync.service")?;

    fs::write("/sys/devices/system/memory/memory32/state", "online_movable")?;
    eventually("udev has had the count loaded", || Ok(pagectl_json("wear")?["max"] == 777_777))?;
    eventually("that service ends", || {
        Ok(systemd.run("systemctl is-active pagectl-wear-sync.service").is_err()
            && systemd.run("systemctl list-jobs --no-legend")?.is_empty())
    })?;

    wear::wear().set("samples", &format!("{} 1000\n", FRAME * PAGE as u64))?;
    systemd.run(&format!(
        "echo AccuracySec=1ms >>{UNITS}/pagectl-wear-sync.timer; systemctl daemon-reload; systemctl start pagectl-wear-sync.timer"
    ))?;
    eventually("the timer saves", || Ok(most_saved()? == 778_777))?;
    systemd.run("systemctl stop pagectl-wear")?;
    ensure!(systemd.run("systemctl is-active pagectl-wear-sync.timer").is_err());
    Ok(())
}
