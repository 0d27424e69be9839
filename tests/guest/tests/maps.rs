// SPDX-License-Identifier: GPL-2.0-only
//! Map text, through each way in, and the original PALLOC's files.
// boot: --memory 512M --append palloc.bank_map=13^17;14,18;0x88000;33 --append cache_map=12;oops

use anyhow::Result;
use guest_tests::*;
use witness::*;

fn debugfs() -> Group {
    Group::existing(DEBUGFS)
}

/// The tests run in the order of their names, and this one needs the state after boot.
#[test]
fn a_boot_line_sets_a_map_and_a_bad_one_is_only_reported() -> Result<()> {
    assert_eq!(machine().get("bank_map")?, "13 17\n14 18\n15 19\n33");
    assert!(
        last_error().starts_with("boot parameter cache_map: line 1: \"oops\""),
        "{}",
        last_error()
    );
    let cache = "/sys/devices/system/cpu/cpu0/cache/index3";
    let way: usize = sh(&format!(
        "echo $(($(cat {cache}/number_of_sets) * $(cat {cache}/coherency_line_size)))"
    ))?
    .parse()?;
    assert_eq!(machine().get("nr_colors")?, (way / PAGE).to_string());
    Ok(())
}

/// Version 1 can have the controller only while no version 2 group has had it.
#[test]
fn an_isolbench_script_works_unchanged() -> Result<()> {
    let _mounted = Cleanup::after(
        "mkdir /tmp/v1; mount -t cgroup -o palloc palloc /tmp/v1; mkdir /tmp/v1/part1",
        "rmdir /tmp/v1/part1; until grep -q 'palloc.*\\s1\\s1$' /proc/cgroups; do sleep 0.05; done; umount /tmp/v1
         until grep -q palloc /sys/fs/cgroup/cgroup.controllers; do sleep 0.05; done",
    )?;
    sh("cd /sys/kernel/debug/palloc; echo 0 >use_mc_xor; echo 0 >use_palloc; echo 0x00183000 >palloc_mask
        echo flush >control; echo 1 >debug_level; echo 4 >alloc_balance; echo 2 >use_palloc
        echo 4-7 >/tmp/v1/part1/palloc.bins")?;
    let values = ["palloc_mask", "debug_level", "alloc_balance", "use_palloc"]
        .map(|file| debugfs().get(file).unwrap());
    assert_eq!(values, ["1585152", "1", "4", "1"]);
    Child::spawn(|| {
        std::fs::write("/tmp/v1/part1/tasks", std::process::id().to_string())?;
        assert_eq!(Map::PAPER.outside(&Mapping::filled(2 * MIB, 1)?.frames()?, &[4, 5, 6, 7]), 0);
        Ok(())
    })?
    .join()?;
    assert!(debugfs().counter("control", "placed")? >= 512);
    debugfs().set("control", "reset")?;
    assert_eq!(debugfs().counter("control", "placed")?, 0);
    Ok(())
}

#[test]
fn the_originals_xor_recipe_gives_the_haswell_map() -> Result<()> {
    machine().set("bank_map", "")?;
    sh("cd /sys/kernel/debug/palloc; echo 0x0001e000 >palloc_mask
        for pair in '13 17' '14 18' '15 19' '16 20'; do echo xor $pair >control; done; echo 1 >use_mc_xor")?;
    assert_eq!(machine().get("bank_map")?.replace('\n', ";"), Map::HASWELL.text());
    assert!(debugfs().get("control")?.ends_with("15 19\n16 20"));
    debugfs().set("use_mc_xor", "0")?;
    assert_eq!(machine().get("bank_map")?, "13\n14\n15\n16");
    // The mask that crashes the original.
    debugfs().set("palloc_mask", "0xffc0")?;
    assert_eq!(machine().get("nr_bins")?, "16");
    assert_eq!(errno(debugfs().try_set("palloc_mask", "0xfffff000")), libc::E2BIG);
    assert_eq!(errno(debugfs().try_set("control", "xor 13 64")), libc::EINVAL);
    machine().set("bank_map", "20 21")?;
    assert_eq!([debugfs().get("palloc_mask")?, debugfs().get("use_mc_xor")?], ["1048576", "1"]);
    for (command, enabled) in [("disable", "0"), ("enable", "1")] {
        debugfs().set("control", command)?;
        assert_eq!(machine().get("enabled")?, enabled);
    }
    Ok(())
}

#[test]
fn both_files_take_a_map_as_people_save_it() -> Result<()> {
    for (directory, file) in [(machine(), "bank_map"), (debugfs(), "control")] {
        machine().set("bank_map", "")?;
        directory.set(
            file,
            "\u{feff}# two\r\n  [13, 17]\r\n\r\n0x44000; 6 20; 6^35\r\noffset 0x20000000\r\n",
        )?;
        assert_eq!(machine().get("bank_map")?, "13 17\n14 18\n20 35\noffset 0x20000000");
        assert_eq!(machine().get("nr_bins")?, "8");
    }
    Ok(())
}

#[test]
fn bad_text_is_refused_with_its_line_and_changes_nothing() -> Result<()> {
    machine().set("bank_map", "14;15")?;
    for (text, error, cause) in [
        ("13\n1\x1b4\n".into(), libc::EINVAL, "bank_map: line 2: \"1\\x1b4\" is not"),
        ("13^17, 14^18".into(), libc::EINVAL, "joins some bits with ^ and others without"),
        ("region\nselector 0 6\n14 19".into(), libc::EINVAL, "a piecewise map"),
        ("13\n\n64".into(), libc::ERANGE, "line 3: \"64\" is past"),
        ((12..23).map(|bit| format!("{bit};")).collect(), libc::E2BIG, "11 functions"),
        (format!("13{}", " ".repeat(4095)), libc::E2BIG, "4096 bytes"),
    ] {
        assert_eq!(errno(machine().try_set("bank_map", &text)), error);
        assert!(last_error().contains(cause), "{}", last_error());
        assert_eq!(machine().get("bank_map")?, "14\n15");
    }
    Ok(())
}

#[test]
fn bash_writes_a_line_at_a_time_and_the_map_is_still_whole() -> Result<()> {
    let write = |text: &str| sh(&format!("bash -c 'printf \"{text}\" >{SYSFS}/bank_map'"));
    write("13 17\\n14 18\\n")?;
    assert!(write("20\\nbad\\n21\\n").is_err() && write("bad\\n21\\n").is_err());
    assert_eq!(machine().get("bank_map")?, "13 17\n14 18");
    Ok(())
}

#[test]
fn maps_that_would_invalidate_a_group_are_refused() -> Result<()> {
    let scene = Scene::new(Map::PAPER, &[9])?;
    for text in ["12;13", "12;13;19;40"] {
        assert_eq!(errno(machine().try_set("bank_map", text)), libc::EBUSY);
        assert!(last_error().contains("cgroup /test"), "{}", last_error());
    }
    assert_eq!(scene.outside(&touched_in(&scene, || Mapping::filled(MIB, 1))?.frames()?), 0);
    Ok(())
}

#[test]
fn offsets_shift_the_bins_and_bins_without_memory_are_refused() -> Result<()> {
    machine().set("bank_map", "13 23; 24; 36; offset 0x1400000 above 0x1400000")?;
    let group = Group::root().child("test", &[("palloc.bins", "1")])?;
    assert_eq!(errno(group.try_set("palloc.bins", "4")), libc::ENOSPC);
    let frames = touched_in(&group, || Mapping::filled(8 * MIB, 1))?.frames()?;
    let shifted: Vec<u64> =
        frames.iter().map(|frame| frame.checked_sub(0x1400).unwrap_or(*frame)).collect();
    assert_eq!(Map(&[&[13, 23], &[24]]).outside(&shifted, &[1]), 0);
    Ok(())
}
