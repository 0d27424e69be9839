// SPDX-License-Identifier: GPL-2.0-only
//! pagectl against the real kernel.
// boot: --memory 512M

use std::fs;
use std::process::Command;

use anyhow::Result;
use guest_tests::*;
use serde_json::Value;
use witness::*;

/// The exit status, and everything printed.
fn pagectl(args: &[&str]) -> Result<(i32, String)> {
    let output = Command::new("pagectl").args(args).output()?;
    Ok((
        output.status.code().unwrap_or(-1),
        String::from_utf8([output.stdout, output.stderr].concat())?,
    ))
}

fn json(args: &[&str]) -> Result<Value> {
    Ok(serde_json::from_str(&pagectl(&[&["--json"], args].concat())?.1)?)
}

fn apply(text: &str, more: &[&str]) -> Result<(i32, String)> {
    fs::write("/tmp/config.toml", text)?;
    pagectl(&[&["apply", "/tmp/config.toml"], more].concat())
}

#[test]
fn the_kernel_reduces_each_published_map_to_its_listed_bins() -> Result<()> {
    let bins = |preset: &Value| {
        machine().set("bank_map", preset["functions"].as_str().unwrap()).unwrap();
        machine().get("nr_bins").unwrap()
    };
    let found: Vec<String> = json(&["map", "list"])?.as_array().unwrap().iter().map(bins).collect();
    assert_eq!(found.join(" "), "16 16 16 16 16 32 8 16 4 16");
    Ok(())
}

#[test]
fn run_places_a_command_passes_its_status_and_cleans_up() -> Result<()> {
    assert_eq!(pagectl(&["map", "set", "xeon-w3530"])?.0, 0);
    let (status, text) = pagectl(&[
        "run",
        "--bins",
        "6",
        "--",
        "sh",
        "-c",
        "sleep 999 & pagectl --json verify $$; exit 7",
    ])?;
    let report: Value = serde_json::from_str(&text)?;
    assert!(
        status == 7 && report["bins"][6] == report["private_pages"] && report["bins"][6] != 0,
        "{text}"
    );
    let (status, text) = pagectl(&["run", "--bins", "99", "--", "true"])?;
    assert!(
        status == 2 && text.contains("is past the map") && text.contains("pagectl map show"),
        "{text}"
    );
    assert_eq!(Group::root().counter("cgroup.stat", "nr_descendants")?, 0);
    Ok(())
}

#[test]
fn verify_fails_until_the_pages_are_in_place() -> Result<()> {
    let scene = Scene::paper()?;
    let _process = Parked::new(&scene, || Ok(Mapping::filled(MIB, 1)?))?;
    scene.set("palloc.bins", "8")?;
    assert!(
        pagectl(&["verify", "/test"])?.0 == 1
            && json(&["verify", "test"])?["misplaced_pages"].as_u64() >= Some(256)
    );
    scene.set("palloc.migrate", "1")?;
    assert_eq!([pagectl(&["verify", "/test"])?.0, pagectl(&["verify", "/nowhere"])?.0], [0, 2]);
    Ok(())
}

#[test]
fn status_and_metrics_show_where_memory_is_used() -> Result<()> {
    let scene = Scene::new(Map::PAPER, &[6])?;
    let _odd = scene.child("a\"b\\c", &[])?;
    let used =
        || -> Result<u64> { Ok(json(&["status"])?["bins"][6]["used_bytes"].as_u64().unwrap()) };
    let before = used()?;
    let _held = Parked::new(&Group::existing(scene.path().join("a\"b\\c")), || {
        Ok(Mapping::filled(8 * MIB, 1)?)
    })?;
    assert!(used()? > before + 7 * MIB as u64);
    assert!(pagectl(&["status"])?.1.contains("bins.effective      6"));
    assert!(pagectl(&["metrics"])?
        .1
        .contains("\npagewright_events_oom_total{cgroup=\"/test/a\\\"b\\\\c\"} 0\n"));
    Ok(())
}

#[test]
fn apply_is_repeatable_and_all_or_nothing() -> Result<()> {
    let config = |map: &str, a: &str, b: &str| {
        format!("version = 1\nbank_map = '{map}'\n[groups.'/rt/a']\nbins = {a}\nexclusive = true\nmigrate = true\n\
                 [groups.b]\nbins = {b}\nexclusive = true\n[groups.'absent.service']\nbins = 0\n")
    };
    let state = || {
        sh("cd /sys/fs/cgroup; cat rt/a/palloc.bins b/palloc.bins palloc.bins.effective ../../kernel/mm/palloc/nr_bins")
    };
    let first = config("xeon-w3530", "'0-3'", "[8, 9]");
    assert!(
        apply(&first, &["--dry-run"])?.1.contains("make \"/sys/fs/cgroup/rt/a\"")
            && state().is_err()
    );
    assert_eq!(apply(&config("xeon-w3530", "1", "1"), &[])?.0, 2);
    assert_eq!(Group::root().counter("cgroup.stat", "nr_descendants")?, 0);

    assert_eq!(apply(&first, &[])?.0, 0);
    let _made = Cleanup("cd /sys/fs/cgroup; rmdir rt/a rt b");
    assert_eq!(state()?, "0-3\n8-9\n4-7,10-15\n16");
    assert!(apply(&first, &[])?.1.contains("in force already"));
    let (status, text) = apply(&config("pi4", "'0-3'", "'4-7'"), &[])?;
    assert!(
        status == 2 && text.contains("nothing was changed") && text.contains("no memory"),
        "{text}"
    );
    assert_eq!(state()?, "0-3\n8-9\n4-7,10-15\n16");
    assert_eq!(apply(&config("xeon-w3530", "[8, 9]", "'0-3'"), &[])?.0, 0);
    assert_eq!(apply(&config("pi4", "7", "0"), &[])?.0, 0);
    assert_eq!(state()?, "7\n0\n1-6\n8");
    Ok(())
}

#[test]
fn a_setting_is_in_force_however_it_is_spelt() -> Result<()> {
    let _made = Cleanup("rmdir /sys/fs/cgroup/spelt");
    for (setting, file, shown) in [
        ("cma_max = '64M'", "palloc.cma.max", "67108864"),
        ("cma_max = 5000", "palloc.cma.max", "4096"),
        ("cma_max = ''", "palloc.cma.max", "max"),
        ("fallback = ' opbs '", "palloc.fallback", "opbs"),
        ("wear = false", "palloc.wear", "off"),
    ] {
        let config = format!("version = 1\n[groups.spelt]\n{setting}\n");
        assert!(apply(&config, &[])?.1.contains("write"), "{setting}");
        assert_eq!(sh(&format!("cat /sys/fs/cgroup/spelt/{file}"))?, shown);
        assert!(apply(&config, &[])?.1.contains("in force already"), "{setting}");
    }
    Ok(())
}

#[test]
fn several_can_apply_one_file_at_once() -> Result<()> {
    let groups: String = (0..8).map(|n| format!("[groups.'/rt/{n}']\nbins = {n}\n")).collect();
    fs::write("/tmp/config.toml", format!("version = 1\nbank_map = 'xeon-w3530'\n{groups}"))?;
    let _made = Cleanup("cd /sys/fs/cgroup; rmdir rt/*/ rt");
    let text = sh("for n in 1 2 3 4; do pagectl apply /tmp/config.toml 2>&1 & done; wait")?;
    assert_eq!(text.matches("in force already").count(), 3, "{text}");
    Ok(())
}

#[test]
fn detect_prints_no_map_under_a_hypervisor() -> Result<()> {
    let (status, text) = pagectl(&["map", "detect"])?;
    assert!(status == 2 && text.starts_with("pagectl: no map: under a hypervisor"), "{text}");
    Ok(())
}
