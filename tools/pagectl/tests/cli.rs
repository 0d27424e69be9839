// SPDX-License-Identifier: GPL-2.0-only
//! The commands that need no Pagewright in the kernel.

use std::process::{Command, Output};

use serde_json::Value;

fn pagectl(args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_pagectl")).args(args).output().unwrap()
}

fn json(args: &[&str]) -> Value {
    let output = pagectl(&[&["--json"], args].concat());
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn error(args: &[&str]) -> String {
    let output = pagectl(args);
    assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0));
    String::from_utf8(output.stderr).unwrap()
}

fn with_file<R>(bytes: impl AsRef<[u8]>, body: impl FnOnce(&str) -> R) -> R {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    body(file.path().to_str().unwrap())
}

#[test]
fn presets_give_their_published_bins() {
    let published = [
        (16, 4),
        (16, 8),
        (16, 16),
        (16, 16),
        (16, 16),
        (32, 32),
        (8, 2),
        (16, 4),
        (4, 1),
        (16, 8),
    ];
    let presets = json(&["map", "list"]);
    let bins = |preset: &Value, page| {
        json(&["map", "check", preset["name"].as_str().unwrap(), "--page-size", page])["bins"]
            .as_u64()
            .unwrap()
    };
    let found: Vec<_> =
        presets.as_array().unwrap().iter().map(|p| (bins(p, "4096"), bins(p, "16384"))).collect();
    assert_eq!(found, published);
}

#[test]
fn check_says_why_functions_are_lost() {
    let report = with_file("6 13\n14\n15\n14 15\n", |file| {
        json(&["map", "check", file, "--page-size", "4096"])
    });
    assert_eq!((&report["map"], &report["bins"]), (&"14; 15".into(), &4.into()));
    assert_eq!((&report["lost_inside_the_page"], &report["dependent"]), (&1.into(), &1.into()));
}

#[test]
fn check_reads_files_as_people_save_them() {
    let text = "# Büro\r\n16 20\r\n17\u{a0}21\r\n";
    let utf16 = |bom: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{bom}{text}").encode_utf16().flat_map(bytes).collect()
    };
    let files: [Vec<u8>; 5] = [
        format!("\u{feff}{text}").into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        b"# B\xfcro\r16 20\r17 21".into(),
    ];
    for bytes in files {
        assert_eq!(with_file(bytes, |file| json(&["map", "check", file]))["map"], "16 20; 17 21");
    }
}

#[test]
fn check_names_the_fault() {
    assert!(
        with_file("13\n14 x\n", |file| error(&["map", "check", file])).contains("line 2: \"x\"")
    );
    assert!(error(&["map", "check", "/dev/zero"]).contains("larger than 1 MiB"));
    assert!(error(&["map", "check", "/dev/null"]).contains("is empty"));
    assert!(error(&["map", "check", "pi9"]).contains("neither a preset"));
}

fn plan(groups: &str, more: &[&str]) -> Vec<(String, String, u64, u64)> {
    let plan = with_file("12;13;14;15", |cache| {
        json(
            &[
                &[
                    "plan",
                    groups,
                    "--bank-map",
                    "xeon-w3530",
                    "--cache-map",
                    cache,
                    "--memory",
                    "4096",
                ],
                more,
            ]
            .concat(),
        )
    });
    let row = |g: &Value| {
        let (text, number) =
            (|key: &str| g[key].as_str().unwrap().to_owned(), |key: &str| g[key].as_u64().unwrap());
        (text("bins"), text("colors"), number("bytes") >> 20, number("cache_percent"))
    };
    plan["groups"].as_array().unwrap().iter().map(row).collect()
}

/// The paper's PB and PB+PC settings.
#[test]
fn plan_splits_banks_with_or_without_the_cache() {
    let shared =
        ["0-3", "4-7", "8-11", "12-15"].map(|bins| (bins.to_owned(), String::new(), 1024, 100));
    assert_eq!(plan("4", &[]), shared);
    let split = ["0,4,8,12", "1,5,9,13", "2,6,10,14", "3,7,11,15"]
        .map(|l| (l.to_owned(), l.to_owned(), 1024, 25));
    assert_eq!(plan("4", &["--split-cache"]), split);
    assert!(plan("8", &["--split-cache"]).iter().all(|group| (group.2, group.3) == (256, 12)));
}

#[test]
fn plan_is_as_fair_as_the_bins_allow() {
    for groups in 1..=16 {
        let sizes: Vec<u64> = plan(&groups.to_string(), &[]).iter().map(|group| group.2).collect();
        assert_eq!(sizes.iter().sum::<u64>(), 4096);
        assert!(sizes.iter().max().unwrap() - sizes.iter().min().unwrap() <= 256, "{sizes:?}");
    }
    assert!(error(&["plan", "17", "--bank-map", "xeon-w3530"]).contains("too few for 17 groups"));
}

#[test]
fn apply_refuses_a_bad_file_before_it_looks_at_the_kernel() {
    let refusal = |text: &str| with_file(text, |file| error(&["apply", "--dry-run", file]));
    assert!(refusal("version = 2\nnew = 1").contains("has version 2"));
    assert!(refusal("enabled = true").contains("missing field `version`"));
    assert!(refusal("version = 1\n[groups.rt]\nbin = \"0\"").contains("line 3"));
}

#[test]
fn the_manual_and_the_completions_name_the_commands() {
    for args in [&["man"][..], &["completions", "bash"]] {
        let text = String::from_utf8(pagectl(args).stdout).unwrap();
        assert!(["verify", "apply", "plan"].iter().all(|command| text.contains(command)));
    }
}
