// SPDX-License-Identifier: GPL-2.0-only

//! The rules of docs/architecture.md, checked against the source.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;
use system_tests::{checkout, host_shell};

const POLICIES: [&str; 5] =
    ["drivers/palloc", "mm/colormap", "mm/fallback", "mm/wbuddy", "mm/cma_global"];

/// The files of a kernel crate, without its host tests.
fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| !path.ends_with("tests"));
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// Each Rust file's path within the folder, and its text without comments.
fn code(folder: &str) -> Vec<(String, String)> {
    let (folder, comment) = (checkout().join(folder), Regex::new("//.*").unwrap());
    let rust =
        files(&folder).into_iter().filter(|path| path.extension().is_some_and(|end| end == "rs"));
    let read = |path: PathBuf| {
        let text = comment.replace_all(&fs::read_to_string(&path).unwrap(), "").into_owned();
        (path.strip_prefix(&folder).unwrap().with_extension("").display().to_string(), text)
    };
    let code: Vec<_> = rust.map(read).collect();
    assert!(!code.is_empty());
    code
}

#[test]
fn unsafe_stays_in_the_wrappers() {
    let keyword = Regex::new(r"\bunsafe\b").unwrap();
    for folder in ["rust/core", "rust/engine"].iter().chain(&POLICIES) {
        for (file, text) in code(folder) {
            assert!(file.starts_with("sys") || !keyword.is_match(&text), "{folder}/{file}");
        }
    }
}

#[test]
fn shared_code_names_no_policy() {
    let name = Regex::new(
        r"(?i)wbuddy|\bwear|apbs|\baaf\b|ledger|cma_global|colormap|pagewright_fallback",
    )
    .unwrap();
    for path in files(&checkout().join("rust")) {
        let text = format!(
            "{}\n{}",
            path.file_name().unwrap().display(),
            fs::read_to_string(&path).unwrap()
        );
        assert_eq!(name.find(&text).map(|found| found.as_str()), None, "{}", path.display());
    }
}

#[test]
fn reclaim_knows_nothing_of_preferences() {
    let name = Regex::new(r"[Pp]refer|narrowest|\.placement\(|\.accepts\(|coloring").unwrap();
    for (file, text) in code("rust/engine/reclaim") {
        assert_eq!(name.find(&text).map(|found| found.as_str()), None, "{file}");
    }
}

/// For each module, the others of its crate that its `use` lines name.
fn imports(folder: &str) -> BTreeMap<String, BTreeSet<String>> {
    let code = code(folder);
    let module = |file: &str| file.trim_end_matches("/mod").to_string();
    let modules: BTreeSet<_> = code.iter().map(|(file, _)| module(file)).collect();
    let (line, word) =
        (Regex::new(r"(?m)^use (crate|super)::([^;]*);").unwrap(), Regex::new(r"\w+").unwrap());
    let named = |file: &str, text: &str| {
        let mut named = BTreeSet::new();
        for (_, [start, rest]) in line.captures_iter(text).map(|found| found.extract()) {
            let base = match module(file).rsplit_once('/') {
                Some((parent, _)) if start == "super" => format!("{parent}/"),
                _ => String::new(),
            };
            let words: Vec<_> = word.find_iter(rest).map(|word| word.as_str()).collect();
            for outer in &words {
                named.insert(format!("{base}{outer}"));
                named.extend(words.iter().map(|inner| format!("{base}{outer}/{inner}")));
            }
        }
        named.retain(|name| modules.contains(name) && *name != module(file));
        named
    };
    code.iter().map(|(file, text)| (module(file), named(file, text))).collect()
}

#[test]
fn no_modules_import_one_another_in_a_circle() {
    for folder in ["rust/engine"].iter().chain(&POLICIES) {
        let mut left = imports(folder);
        while let Some(leaf) = left
            .keys()
            .find(|name| left[*name].iter().all(|used| !left.contains_key(used)))
            .cloned()
        {
            left.remove(&leaf);
        }
        assert!(left.is_empty(), "{folder}: {left:#?}");
    }
    assert!(imports("rust/engine")["hooks"].contains("alloc/lists"));
}

#[test]
fn the_kernel_crates_pass_the_format_check_of_linux() {
    let script = r#"
        . scripts/lib/common.sh; . scripts/lib/toolchain.sh; . scripts/lib/tree.sh
        cp "$(scripts/linux-tree.sh)/.rustfmt.toml" "$1"
        lay_overlay "$1"
        find "$1" -name '*.rs' -print0 | xargs -0 rustfmt --check
        find "$1" -name '*rustfmt.toml' -printf '%P\n'
        ls "$1/pagewright/rust/engine/lib.rs" >/dev/null"#;
    assert_eq!(host_shell(script, tempfile::tempdir().unwrap().path()), ".rustfmt.toml\n");
}

#[test]
fn rust_analyzer_is_told_of_the_crates_in_this_checkout() {
    let path = host_shell("make -s --no-print-directory rust-analyzer", Path::new(""));
    let project: serde_json::Value =
        serde_json::from_str(&fs::read_to_string(path.trim()).unwrap()).unwrap();
    let crates = project["crates"].as_array().unwrap();
    for folder in ["rust/sys", "rust/engine"].iter().chain(&POLICIES) {
        let root = checkout().join(folder).join("lib.rs").canonicalize().unwrap();
        let ours = crates
            .iter()
            .find(|entry| entry["root_module"] == root.to_str().unwrap())
            .expect(folder);
        let deps = ours["deps"].as_array().unwrap();
        assert!(deps.iter().any(|dep| dep["name"] == "pagewright_core"));
        for dep in deps {
            assert_eq!(
                crates[dep["crate"].as_u64().unwrap() as usize]["display_name"],
                dep["name"]
            );
        }
    }
}
