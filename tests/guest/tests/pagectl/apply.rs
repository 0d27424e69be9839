// SPDX-License-Identifier: GPL-2.0-only
//! `apply`, without systemd.

use std::fs;

use anyhow::Result;
use guest_tests::*;
use witness::*;

use crate::{groups, in_cgroups, machine_with_map};

fn two_groups(map: &str, a: &str, b: &str) -> String {
    format!(
        "bank_map = '{map}'\n[groups.'/rt/a']\nbins = {a}\nexclusive = true\nmigrate = true\n\
         [groups.b]\nbins = {b}\nexclusive = true\n[groups.'absent.service']\nfallback = 'apbs'\n"
    )
}

fn state() -> Result<String> {
    in_cgroups(
        "cat rt/a/palloc.bins b/palloc.bins palloc.bins.effective ../../kernel/mm/palloc/nr_bins",
    )
}

#[test]
fn it_is_repeatable_and_all_or_nothing() -> Result<()> {
    let (_machine, first) = (machine_with_map()?, two_groups("xeon-w3530", "'0-3'", "[8, 9]"));
    apply(&first, "--dry-run")?.is(0, &["make \"/sys/fs/cgroup/rt/a\""]);
    assert_eq!(groups()?, 0);
    apply(&first, "")?.is(0, &["skip \"absent.service\""]);
    assert_eq!(state()?, "0-3\n8-9\n4-7,10-15\n16");
    apply(&first, "")?.is(0, &["in force already"]);

    // Only the kernel knows that it will make no more groups.
    Group::root().set("cgroup.max.descendants", "4")?;
    let refused = apply(&(two_groups("pi4", "7", "0") + "[groups.c]\n[groups.d]\n"), "")?;
    Group::root().set("cgroup.max.descendants", "max")?;
    refused.is(2, &["nothing was changed", "cannot make"]);
    assert_eq!((state()?.as_str(), groups()?), ("0-3\n8-9\n4-7,10-15\n16", 3));

    apply(&two_groups("xeon-w3530", "[8, 9]", "'0-3'"), "")?.is(0, &[]);
    apply(&two_groups("pi4", "7", "0"), "")?.is(0, &[]);
    assert_eq!(state()?, "7\n0\n1-6\n8");
    Ok(())
}

#[test]
fn a_setting_is_in_force_however_it_is_spelt() -> Result<()> {
    let _machine = machine_with_map()?;
    for (setting, file, shown) in [
        ("cma_max = '64M'", "palloc.cma.max", "67108864"),
        ("cma_max = 5000", "palloc.cma.max", "4096"),
        ("cma_max = ''", "palloc.cma.max", "max"),
        ("fallback = ' opbs '", "palloc.fallback", "opbs"),
        ("wear = false", "palloc.wear", "off"),
    ] {
        let config = format!("[groups.spelt]\n{setting}\n");
        apply(&config, "")?.is(0, &["write"]);
        assert_eq!(in_cgroups(&format!("cat spelt/{file}"))?, shown);
        apply(&config, "")?.is(0, &["in force already"]);
    }
    Ok(())
}

#[test]
fn several_can_apply_one_file_at_once() -> Result<()> {
    let _machine = machine_with_map()?;
    let groups: String = (0..8).map(|n| format!("[groups.'/rt/{n}']\nbins = {n}\n")).collect();
    fs::write("/tmp/config.toml", format!("version = 1\nbank_map = 'pi4'\n{groups}"))?;
    let text = sh("for n in 1 2 3 4; do pagectl apply /tmp/config.toml 2>&1 & done; wait")?;
    assert_eq!(text.matches("in force already").count(), 3, "{text}");
    Ok(())
}

#[test]
fn what_would_not_be_in_force_is_refused_also_in_a_dry_run() -> Result<()> {
    let _machine = machine_with_map()?;
    let busy = Group::root().child("busy", &[])?;
    let _process = Parked::new(&busy, || Ok(()))?;
    let _holder =
        Group::root().child("holder", &[("palloc.bins", "15"), ("palloc.exclusive", "1")])?;
    in_cgroups("mkdir -p system.slice/camera.service")?;
    let before = groups()?;
    for (text, cause) in [
        (
            "[groups.a]\nbins = '0-3'\n[groups.'a/b']\nbins = '3-5'",
            "bin 4-5, which its parent \"/a\" lacks",
        ),
        ("[groups.a]\nbins = '14-15'", "bin 15, which is exclusive to \"/holder\""),
        ("[groups.a]\nexclusive = true", "exclusive needs bins or colors"),
        ("[groups.'/busy/a']\nbins = 1", "\"/busy\" has processes of its own"),
        ("[groups.'ssh.socket']\nbins = 1", "name the service"),
        ("[groups.camera]\nbins = 1", "write \"camera.service\" for the unit"),
        ("[groups.a]\nfallback = 'apsb'", "\"apsb\" is not one of"),
        ("[groups.a]\ncma_max = '64MB'", "\"64MB\" is neither"),
        ("[groups.'/']\nbins = 1", "the root cannot have bins"),
        ("[groups.'stopped.service']\nbins = 16", "is past the map"),
        ("[groups.'stopped.service']\nbins = 15\nexclusive = true", "exclusive to both"),
        ("[classes.fast]\nbins = 16", "class \"fast\""),
        ("bank_map = 'pi4'", "\"/holder\" uses bin 15"),
        ("bank_map = ''\n[groups.holder]\nbins = 0", "there is no bank_map"),
    ] {
        for options in ["--dry-run", ""] {
            apply(text, options)?.is(2, &[cause]);
        }
    }
    assert_eq!((groups()?, busy.get("cgroup.type")?), (before, "domain".into()));
    Ok(())
}

#[test]
fn a_signal_during_a_change_of_map_takes_it_back() -> Result<()> {
    let _machine = machine_with_map()?;
    let config = |map: &str| -> String {
        let groups = (0..40).map(|n| format!("[groups.'/rt/{n:02}']\nbins = {}\n", n % 8));
        format!("bank_map = '{map}'\n{}", groups.collect::<String>())
    };
    apply(&config("xeon-w3530"), "")?.is(0, &[]);
    let state = || in_cgroups("cat rt/*/palloc.bins ../../kernel/mm/palloc/nr_bins");
    let before = state()?;
    fs::write("/tmp/config.toml", format!("version = 1\n{}", config("pi4")))?;
    // On one CPU, the watcher's priority lets it look between any two steps.
    let text = in_cgroups(
        "taskset -pc 0 $$ >/dev/null; pagectl apply /tmp/config.toml 2>&1 & chrt -fp 1 $$
        while read -r bins <rt/39/palloc.bins && [ -n \"$bins\" ]; do sleep 0.001; done
        kill $!; wait $! || echo status $?",
    )?;
    assert_eq!(text, "pagectl: nothing was changed: interrupted by signal 15\nstatus 2");
    assert_eq!(state()?, before);
    Ok(())
}

#[test]
fn one_groups_pinned_page_does_not_keep_the_next_from_moving() -> Result<()> {
    let _machine = machine_with_map()?;
    let (a, b) = (Group::root().child("a", &[])?, Group::root().child("b", &[])?);
    let (pinned, loose) = (Mapping::anonymous(MIB)?, Mapping::anonymous(MIB)?);
    let _holder = Parked::new(&a, || Ok(Pin::new(&pinned)?))?;
    let other = Parked::new(&b, || {
        loose.fill(1);
        Ok(())
    })?;
    apply(
        "[groups.a]\nbins = '0-1'\nmigrate = true\n[groups.b]\nbins = '2-3'\nmigrate = true",
        "",
    )?
    .is(2, &["the settings are in force", "/a/palloc.migrate", "pinned"]);
    assert_eq!(Map::PAPER.outside(&other.frames(&loose)?, &[2, 3]), 0);
    Ok(())
}

#[test]
fn prune_undoes_what_apply_did_and_nothing_else() -> Result<()> {
    let _machine = machine_with_map()?;
    let manual = Group::root().child("manual", &[("palloc.fallback", "opbs")])?;
    let found = Group::root().child("found", &[("palloc.fallback", "aaf")])?;
    let kept = "bank_map = 'pi4'\n[groups.kept]\nbins = 0\n";
    let more =
        "[groups.'/']\nfallback = 'apbs'\n[groups.'/old/inner']\nbins = 1\nexclusive = true\n\
                [groups.busy]\nbins = 2\n[groups.found]\nbins = 3\nwear = false\n";
    apply(&format!("{kept}{more}"), "")?.is(0, &[]);
    let process = Parked::new(&Group::existing("/sys/fs/cgroup/busy"), || Ok(()))?;
    found.set("palloc.wear", "on")?;
    let state = || {
        in_cgroups(
            "echo */ $(cat palloc.fallback palloc.bins.effective */palloc.bins */palloc.fallback found/palloc.wear)",
        )
    };
    let before = state()?;
    apply(kept, "")?.is(0, &["in force already"]);
    apply(kept, "--prune --dry-run")?.is(0, &["remove \"/sys/fs/cgroup/old\""]);
    assert_eq!(state()?, before);

    apply(kept, "--prune")?.is(0, &["\"/busy\" stays"]);
    assert_eq!(state()?, "busy/ found/ kept/ manual/ stock 0-7 0 inherit aaf inherit opbs on");
    drop(process);
    manual.set("palloc.bins", "5")?;
    apply("", "--prune")?.is(0, &["The bank_map stays"]);
    manual.set("palloc.bins", "")?;
    apply("", "--prune")?.is(0, &[]);
    assert_eq!(state()?, "found/ manual/ stock 0-15 aaf opbs on");
    Ok(())
}

#[test]
fn one_unit_does_not_change_the_map_under_others() -> Result<()> {
    let _machine = machine_with_map()?;
    in_cgroups("mkdir -p system.slice/a.service")?;
    let config = "bank_map = 'pi4'\n[groups.'a.service']\nbins = 1\n[groups.'b.service']\nbins = 2\n[groups.c]\n";
    let other = Group::root().child("other", &[("palloc.bins", "3")])?;
    apply(config, "--unit a.service")?.is(2, &["which \"/other\" uses"]);
    drop(other);
    apply(config, "--unit b.service")?.is(2, &["is not running"]);
    apply(config, "--unit typo.service")?.is(2, &["has no entry"]);
    apply(config, "--unit a")?.is(0, &[]);
    assert_eq!(
        in_cgroups("echo */; cat */a.service/palloc.bins palloc.bins.effective")?,
        "system.slice/\n1\n0-7"
    );
    Ok(())
}

#[test]
fn services_that_take_turns_can_have_the_same_exclusive_bins() -> Result<()> {
    let _machine = machine_with_map()?;
    in_cgroups("mkdir -p system.slice/day.service")?;
    let config = "[groups]\n'day.service' = { bins = 1, exclusive = true }\n'night.service' = { bins = 1, exclusive = true }\n";
    apply(config, "")?.is(0, &["cannot run at the same time"]);
    in_cgroups("mkdir system.slice/night.service")?;
    apply(config, "--unit night")?.is(2, &["exclusive to both"]);
    apply(&format!("{config}'typo.service' = {{ bin = 1 }}\n"), "--unit day")?
        .is(0, &["in force already"]);
    Ok(())
}

#[test]
fn a_cache_map_that_was_written_is_not_cut_down() -> Result<()> {
    let _machine = machine_with_map()?;
    machine().set("bank_map", "")?;
    let _cache = Knob::set("/sys/kernel/mm/palloc/cache_map", "12;13;14;15;16;17;18;19;20;21")?;
    apply("bank_map = '22;23;24;25;26'", "")?.is(2, &["nothing was changed", "the limit is 14"]);
    assert_eq!(machine().get("nr_colors")?, "1024");
    Ok(())
}
