// SPDX-License-Identifier: GPL-2.0-only
//! The build scripts, on a stand-in for Linux whose "kernel" is a copy of one of our files.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use system_tests::{checkout, guest_shell};
use tempfile::TempDir;

const MAKEFILE: &str = "VERSION = 6\nPATCHLEVEL = 12\nSUBLEVEL = 121
rustavailable:\n\t@true
tinyconfig:\n\t: >$(O)/$(KCONFIG_CONFIG)
olddefconfig:\n\tsed -i /UNKNOWN/d $(O)/$(KCONFIG_CONFIG)
bzImage:\n\tmkdir -p $(O)/arch/x86/boot && cat hooked.c pagewright/rust/lib.rs >$(O)/arch/x86/boot/bzImage
";
const PATCH: &str = "--- a/hooked.c\n+++ b/hooked.c\n@@ -1 +1,2 @@\n linux\n+hook\n";

fn put(path: PathBuf, text: &str) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, text).unwrap();
}

struct Machine(TempDir);

impl Machine {
    fn new() -> Machine {
        let dir = TempDir::new().unwrap();
        put(dir.path().join("linux/Makefile"), MAKEFILE);
        put(dir.path().join("linux/hooked.c"), "linux\n");
        let newer = MAKEFILE.replace("= 6\n", "= 7\n").replace("= 12\n", "= 3\n");
        put(dir.path().join("linux-7/Makefile"), &newer);
        put(dir.path().join("linux-7/hooked.c"), "linux\n");
        Machine(dir)
    }

    fn checkout(&self, name: &str, code: &str) -> PathBuf {
        let root = self.0.path().join(name);
        for file in ["Kbuild", "Kconfig", "drivers/x", "mm/x", "tests/kunit/x", "include/x"] {
            put(root.join(file), "");
        }
        put(root.join("rust/lib.rs"), code);
        put(root.join("patches/6.12/0001-hook.patch"), PATCH);
        put(root.join("patches/7/0001-hook.patch"), &PATCH.replace("+hook", "+hook for 7"));
        let copied = Command::new("cp")
            .arg("-r")
            .args(["scripts", "configs"].map(|dir| checkout().join(dir)))
            .arg(&root)
            .status();
        assert!(copied.unwrap().success());
        root
    }

    /// The image's text, or the error, and whether anything was built.
    fn build(&self, root: &Path) -> (Result<String, String>, bool) {
        self.build_series(root, "6.12")
    }

    fn build_series(&self, root: &Path, series: &str) -> (Result<String, String>, bool) {
        let output = Command::new(root.join("scripts/build-kernel.sh"))
            .arg("release")
            .env("PAGEWRIGHT_LINUX", self.0.path().join("linux"))
            .env("PAGEWRIGHT_LINUX_7", self.0.path().join("linux-7"))
            .env("PAGEWRIGHT_SERIES", series)
            .env("PAGEWRIGHT_CACHE", self.0.path().join("cache"))
            .output()
            .unwrap();
        let (image, log) =
            (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap());
        let built = log.contains("Building the x86_64 release kernel");
        (
            if output.status.success() {
                Ok(fs::read_to_string(image.trim()).unwrap())
            } else {
                Err(log)
            },
            built,
        )
    }
}

#[test]
fn checkouts_share_the_cache_and_never_get_a_stale_kernel() {
    let machine = Machine::new();
    let (first, twin, other) =
        (machine.checkout("a", "one"), machine.checkout("b", "one"), machine.checkout("c", "two"));
    assert_eq!(machine.build(&first), (Ok("linux\nhook\none".into()), true));
    assert_eq!(machine.build(&other), (Ok("linux\nhook\ntwo".into()), true));
    assert_eq!(machine.build(&twin), (Ok("linux\nhook\none".into()), false));
    put(twin.join("patches/6.12/0001-hook.patch"), &PATCH.replace("+hook", "+other"));
    assert_eq!(machine.build(&twin), (Ok("linux\nother\none".into()), true));
    assert_eq!(fs::read_to_string(machine.0.path().join("linux/hooked.c")).unwrap(), "linux\n");
}

#[test]
fn each_series_has_its_own_source_patches_and_image() {
    let machine = Machine::new();
    let root = machine.checkout("a", "one");
    for is_new in [true, false] {
        assert_eq!(machine.build_series(&root, "7"), (Ok("linux\nhook for 7\none".into()), is_new));
        assert_eq!(machine.build(&root), (Ok("linux\nhook\none".into()), is_new));
    }
    assert!(machine.build_series(&root, "5").0.unwrap_err().contains("expected 6.12 or 7"));
    put(machine.0.path().join("linux-7/Makefile"), MAKEFILE);
    let log = machine.build_series(&root, "7").0.unwrap_err();
    assert!(log.contains("is of the series 6.12, and PAGEWRIGHT_LINUX_7 is for 7"), "{log}");
}

#[test]
fn install_tree_takes_the_series_from_the_tree_or_names_those_that_it_has() {
    let machine = Machine::new();
    let (root, linux) = (machine.checkout("a", ""), machine.0.path().join("linux-7"));
    let install = || Command::new(root.join("scripts/install-tree.sh")).arg(&linux).output();
    let hooked = || fs::read_to_string(linux.join("hooked.c")).unwrap();
    let makefile = fs::read_to_string(linux.join("Makefile")).unwrap();
    put(linux.join("Makefile"), &makefile.replace("= 3\n", "= 1\n"));
    let log = String::from_utf8(install().unwrap().stderr).unwrap();
    assert!(log.contains("is Linux 7.1.121") && log.contains("6.12.117, or a 7.3"), "{log}");
    assert_eq!(hooked(), "linux\n");
    put(linux.join("Makefile"), &makefile);
    for _ in 0..2 {
        assert!(install().unwrap().status.success());
        assert_eq!(hooked(), "linux\nhook for 7\n");
    }
}

#[test]
fn a_dropped_option_a_failed_patch_and_a_wrong_linux_are_named() {
    let machine = Machine::new();
    let root = machine.checkout("a", "");
    let fails_with = |cause: &str| {
        let log = machine.build(&root).0.unwrap_err();
        assert!(log.contains(cause), "{log}");
    };
    put(root.join("configs/release.config"), "CONFIG_UNKNOWN=y\n");
    fails_with("Kconfig dropped these options:\n  CONFIG_UNKNOWN=y");
    put(root.join("patches/6.12/0002-bad.patch"), &PATCH.replace(" linux", " minix"));
    fails_with("patches/6.12/0002-bad.patch does not apply");
    put(machine.0.path().join("linux/Makefile"), &MAKEFILE.replace("= 12\n", "= 6\n"));
    fails_with("is Linux 6.6.121");
    put(machine.0.path().join("linux/Makefile"), &MAKEFILE.replace("= 121\n", "= 117\n"));
    fails_with("is Linux 6.12.117");
}

#[test]
fn a_configuration_that_cannot_be_used_is_refused_before_anything_changes() {
    let machine = Machine::new();
    let (root, linux) = (machine.checkout("a", ""), machine.0.path().join("linux"));
    put(root.join("notes"), "not a configuration\n");
    put(root.join("arm"), "\u{feff}# Linux/arm 6.12.1 Kernel Configuration\r\nCONFIG_SMP=y\r\n");
    put(root.join("good"), "CONFIG_X86_64=y\n");
    for (config, compiler, cause) in [
        ("absent", "", "cannot read the kernel configuration"),
        ("notes", "", "is not a kernel configuration"),
        ("arm", "", "is for arm; Pagewright runs on x86_64 and arm64"),
        ("good", "icc", "expected gcc or llvm"),
    ] {
        let mut install = Command::new(root.join("scripts/install-tree.sh"));
        let output = install
            .arg(&linux)
            .env("CONFIG", root.join(config))
            .env("COMPILER", compiler)
            .output()
            .unwrap();
        let log = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && log.contains(cause), "{log}");
        assert!(!linux.join("pagewright").exists());
    }
}

#[test]
fn the_demonstration_runs() {
    let text =
        guest_shell(&["--memory", "384M", "--append", "cma_global=4x32M"], "pagewright-demo");
    for scene in ["Huge pages:", "Wear levelling:", "Cache colours:", "Contiguous memory:"] {
        assert!(text.contains(scene), "{text}");
    }
    assert!(
        text.contains("/control: bins 0-3")
            && text.contains("\n0 pages lie outside their group's bins"),
        "{text}"
    );
}

#[test]
fn install_tree_can_be_repeated_and_changes_nothing_when_it_fails() {
    let machine = Machine::new();
    let (root, linux) = (machine.checkout("a", "one"), machine.0.path().join("linux"));
    let install = |patch: &str| {
        put(root.join("patches/6.12/0001-hook.patch"), patch);
        let output =
            Command::new(root.join("scripts/install-tree.sh")).arg(&linux).output().unwrap();
        (output.status.success(), fs::read_to_string(linux.join("hooked.c")).unwrap())
    };
    for _ in 0..2 {
        assert_eq!(install(PATCH), (true, "linux\nhook\n".into()));
    }
    assert_eq!(install(&PATCH.replace(" linux", " minix")), (false, "linux\nhook\n".into()));
    assert_eq!(install(&PATCH.replace("+hook", "+newer")), (true, "linux\nnewer\n".into()));
    assert_eq!(fs::read_to_string(linux.join("pagewright/rust/lib.rs")).unwrap(), "one");
}
