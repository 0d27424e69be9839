// SPDX-License-Identifier: GPL-2.0-only
//! Where NightWatch cannot work it says so once and is a plain malloc.

use std::process::Command;
use std::{env, fs};

/// Standard error of a shell that allocates much and forks, after checking its result.
fn complaints(variables: &[(&str, &str)]) -> String {
    let library = env::current_exe().unwrap().with_file_name("libnightwatch.so");
    let script = "printf -v text %3000000s; (echo ${#text}); echo $(echo ${#text})";
    let mut bash = Command::new("bash");
    bash.args(["-c", script]).env_clear().env("LD_PRELOAD", library).envs(variables.to_vec());
    let output = bash.output().unwrap();
    assert!(output.status.success());
    assert_eq!(output.stdout, b"3000000\n3000000\n");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_stock_kernel_is_mentioned_once() {
    let expected = match fs::exists("/sys/kernel/mm/palloc/cache_map").unwrap() {
        true => "",
        false => "nightwatch: this kernel has no restricted mappings; acting as a plain malloc\n",
    };
    assert_eq!(complaints(&[]), expected);
    assert_eq!(complaints(&[("NIGHTWATCH_QUIET", "1")]), "");
}

#[test]
fn a_bad_setting_is_named() {
    assert_eq!(
        complaints(&[("NIGHTWATCH_CACHE", "big")]),
        "nightwatch: NIGHTWATCH_CACHE=\"big\": expected a size from 256K to 4G; \
         acting as a plain malloc\n"
    );
}

#[test]
fn the_report_says_why_it_is_empty_or_why_it_is_missing() {
    let report = |path| complaints(&[("NIGHTWATCH_BUDGET", "0"), ("NIGHTWATCH_REPORT", path)]);
    assert!(report("/dev/stderr").contains("bash\" off: NIGHTWATCH_BUDGET is 0\n"));
    assert!(report("/dev/null/x").contains("cannot write the report to \"/dev/null/x\": Not a dir"));
}
