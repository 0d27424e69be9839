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
        (16, 8),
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

/// The maps of 8 and 16 GB are the published ones.
#[test]
fn the_pi_5s_default_map_follows_the_size_of_ram() {
    for (mebibytes, map) in
        [("4096", "12; 29; 30; 31"), ("8052", "12; 30; 31; 32"), ("16384", "12; 31; 32; 33")]
    {
        let plan = json(&["plan", "8", "--bank-map", "pi5-banklow1", "--memory", mebibytes]);
        assert_eq!(plan["groups"][7]["bytes"], mebibytes.parse::<u64>().unwrap() << 17);
        let check = ["map", "check", "pi5-banklow1", "--page-size", "4096", "--memory", mebibytes];
        assert_eq!(json(&check)["map"], map);
    }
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

#[test]
fn a_map_that_is_likely_a_mistake_gets_a_hint() {
    for text in ["0x00183000", "12,13,19,20"] {
        let report = with_file(text, |file| json(&["map", "check", file]));
        assert!(report["remark"].as_str().unwrap().contains("\"12; 13; 19; 20\""), "{report}");
    }
    assert!(with_file("13 ^ 17; 14^18", |file| json(&["map", "check", file]))["remark"].is_null());
    assert!(error(&["map", "show", "xeon-3530"]).contains("did you mean xeon-w3530?"));
    for (preset, setting) in [("pi5", "SDRAM_BANKLOW=4"), ("pi5-banklow1", "SDRAM_BANKLOW=1")] {
        assert!(json(&["map", "show", preset])["remark"].as_str().unwrap().contains(setting));
    }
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

/// The largest aligned block, up to 2 MiB, that lies in `bins`, by looking at every frame.
fn longest_run(functions: &[&[u32]], bins: &[u64]) -> u64 {
    let parity =
        |bits: &[u32], address: u64| bits.iter().fold(0, |sum, bit| sum ^ address >> bit & 1);
    let bin =
        |address| functions.iter().rev().fold(0, |bin, bits| bin << 1 | parity(bits, address));
    let is_inside =
        |first: u64, size: u64| (first..first + size).step_by(4096).all(|a| bins.contains(&bin(a)));
    let fits =
        |size: &u64| (0..16 << 20).step_by(*size as usize).any(|first| is_inside(first, *size));
    (12..=21).map(|shift| 1 << shift).take_while(fits).last().unwrap()
}

#[test]
fn plan_gives_both_sides_the_longest_runs_that_any_split_has() {
    let maps: [&[&[u32]]; 3] =
        [&[&[20], &[12], &[15]], &[&[13, 17], &[13, 19], &[14]], &[&[22], &[13], &[14]]];
    for functions in maps {
        let plan = with_file(format!("{functions:?}"), |file| {
            json(&["plan", "2", "--bank-map", file, "--memory", "16"])
        });
        let halves = (0u32..256).filter(|half| half.count_ones() == 4);
        let side = |half: u32| {
            longest_run(functions, &Vec::from_iter((0..8).filter(|bin| half >> bin & 1 == 1)))
        };
        let best = halves.map(|half| side(half).min(side(!half))).max().unwrap();
        for group in plan["groups"].as_array().unwrap() {
            let bins =
                pagewright_core::Set::parse(group["bins"].as_str().unwrap().as_bytes(), 8).unwrap();
            let bins = Vec::from_iter(bins.iter().map(|bin| bin as u64));
            assert_eq!(
                [longest_run(functions, &bins), group["largest_folio_bytes"].as_u64().unwrap()],
                [best; 2]
            );
        }
    }
    let text = pagectl(&["plan", "2", "--bank-map", "xeon-w3530", "--memory", "1024"]).stdout;
    assert!(String::from_utf8(text).unwrap().contains("hugepages-1024kB/enabled"));
}

/// The status of `check` on a file with `text` after its version, and all that it prints.
fn check(text: &str) -> (Option<i32>, String) {
    let output = with_file(format!("version = 1\n{text}"), |file| pagectl(&["check", file]));
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn check_finds_what_apply_would_refuse() {
    let exclusive =
        |name: &str, bins: &str| format!("[groups.'{name}']\nbins = '{bins}'\nexclusive = true\n");
    let nested =
        format!("x = {}1{}", format!("{{ {}a = ", "a.".repeat(69)).repeat(70), "}".repeat(70));
    for (text, cause) in [
        ("[groups.a]\nfallback = 'apsb'", "\"apsb\" is not one of"),
        ("[groups.a]\ncma_max = '64MB'", "a size such as 64M"),
        ("[groups.'/']\nbins = 1", "the root cannot have bins"),
        ("[groups.a]\nexclusive = true", "exclusive needs bins"),
        ("[groups.'ssh.socket']\nbins = 1", "name the service"),
        ("[groups.'a@.service']\nbins = 1", "a template has no cgroup"),
        ("[groups.'user-.slice']\nbins = 1", "a prefix of names"),
        ("[groups.'camera.servce']\nbins = 1", "did you mean .service?"),
        ("[groups.'/sys/fs/cgroup']\nbins = 1", "the root cannot have bins"),
        ("[groups.a]\ncolors = '0-7'\nrestricted = '7-8'", "restricted colour 8,"),
        ("[groups.a]\ncolors = '0-7'\nopen = '6-9'", "open colour 8-9,"),
        ("[groups.camera.service]\nbins = 1", "needs quotes"),
        ("[groups.'a/../b']", "it has . or .."),
        ("[groups.a]\n[groups.'/a/']", "named twice"),
        ("[groups.a]\nbins = 0-3", "line 3"),
        ("bank_map = 'xeon-3530'", "did you mean xeon-w3530?"),
        ("bank_map = '13^17, 14^18'", "joins some bits with ^"),
        ("bank_map = '12,13,19,20'\n[groups.a]\nbins = 3", "write \"12; 13; 19; 20\""),
        ("bank_map = 'pi4'\n[classes.a]\nbins = 8", "class \"a\": bins: \"8\" is past the map"),
        (
            "bank_map = '12'\ncache_map = '12'\n[groups.a]\nbins = 0\ncolors = 1",
            "no memory in common",
        ),
        (
            "[groups.'a.slice']\nbins = 0\n[groups.'a-b.slice']\nbins = 1",
            "its parent \"/a.slice\" lacks",
        ),
        (
            &(exclusive("a.service", "0-3") + &exclusive("/b", "3-4")),
            "bin 3 cannot be exclusive to both",
        ),
        (&format!("bank_map = 'pi4'\n{}", exclusive("a", "0-7")), "would be left with no memory"),
        (&nested, "the limit is 8 levels"),
        (&format!("[{}a]", "a.".repeat(5000)), "8 parts to a key"),
    ] {
        let (status, output) = check(text);
        assert!(status == Some(1) && output.contains(cause), "{text:.80}: {output}");
    }
    assert!(error(&["check", "/nowhere"]).contains("cannot open"));
}

#[test]
fn a_number_that_may_be_a_mask_is_refused_with_both_readings() {
    for (text, number, mask) in [
        ("[groups.a]\ncolors = 0x0F", "line 3: colors: 0x0F could mean colour 15", "\"0-3\""),
        ("[groups.a]\nbins = 0b1111_0000", "bin 240", "\"4-7\""),
        ("[classes.a]\nrestricted = 0o5", "colour 5", "\"0,2\""),
        ("[groups]\na = { open = [1, 0x3] }", "colour 3", "\"0-1\""),
        ("groups.a.colors = 0x00FF00FF", "colour 16711935", "\"0-7,16-23\""),
        ("[groups.a]\ncolors = '0xf0'", "colour 240", "\"4-7\""),
        ("[groups.a]\nbins = 0x0", "bin 0", "a mask of no bins"),
    ] {
        let (status, output) = check(text);
        assert!(status == Some(1) && output.contains(number) && output.contains(mask), "{output}");
    }
    let (status, output) = check("[groups.0x0F]\ncolors = 15 # not 0x0F\ncma_max = 0x400000");
    assert_eq!(status, Some(0), "{output}");
}

#[test]
fn check_says_what_it_has_to_assume() {
    let (status, output) = check(
        "[groups.'rt.slice']\nbins = '0-3'\nexclusive = true\n[groups.'a.service']\nbins = 1\ncolors = 900",
    );
    let assumed = ["has no bank_map", "only if it runs in \"/rt.slice\""];
    assert!(status == Some(0) && assumed.iter().all(|part| output.contains(part)), "{output}");
}

#[test]
fn a_file_of_version_1_is_read_whole() {
    let report = json(&["check", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/version-1.toml")]);
    assert_eq!(report["groups"], 4);
}

#[test]
fn a_reader_that_has_left_causes_no_panic() {
    for args in [&["completions", "bash"][..], &["man"], &["map", "list"], &["map", "show", "x"]] {
        let writer = std::io::pipe().unwrap().1;
        let mut pagectl = Command::new(env!("CARGO_BIN_EXE_pagectl"));
        let status = pagectl.args(args).stdout(writer.try_clone().unwrap()).stderr(writer).status();
        assert_eq!(status.unwrap().code(), Some(2), "{args:?}");
    }
}

#[test]
fn the_manual_has_the_options_and_the_file_format() {
    let groff = with_file(pagectl(&["man"]).stdout, |file| {
        Command::new("groff")
            .args(["-man", "-ww", "-Tascii", "-P-cbou", "-rHY=0", file])
            .output()
            .unwrap()
    });
    assert_eq!(String::from_utf8_lossy(&groff.stderr), "");
    let text = String::from_utf8(groff.stdout).unwrap();
    for part in
        ["pagectl wear save", "--force", "--prune", "--private-copies", "[classes.NAME]", "cma_max"]
    {
        assert!(text.contains(part), "{part}");
    }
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
        assert!(!text.contains("janitor"));
    }
}
