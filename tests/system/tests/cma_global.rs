// SPDX-License-Identifier: GPL-2.0-only
//! The contiguous heap, judged by the guest's RAM file and by Linux's own selftest.

use std::fs::File;
use std::io::{BufRead, BufReader, Lines, Write};
use std::os::unix::fs::FileExt;
use std::process::{Child, ChildStdout, Stdio};

use system_tests::{guest_shell, host_shell, qemu_run, scratch_with_program};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;
/// As in `cmt_stamp.c`.
const FIRST_STAMP: u64 = 0x5354_414d_5000_0000;

fn scratch_with_stamper() -> TempDir {
    scratch_with_program("cmt_stamp")
}

/// A guest that runs `cmt_stamp` and then a script, and whose RAM is read while it waits.
struct Stamped {
    qemu: Child,
    lines: Lines<BufReader<ChildStdout>>,
    scratch: TempDir,
    stamp: u64,
}

impl Stamped {
    fn boot(scratch: TempDir, options: &[&str], steps: &[(u64, u64)], script: &str) -> Stamped {
        let (share, ram) = (scratch.path().to_str().unwrap(), scratch.path().join("ram"));
        let options = [options, &["--share", share, "--ram-file", ram.to_str().unwrap()]].concat();
        let steps: Vec<_> = steps.iter().map(|(count, bytes)| format!("{count}x{bytes}")).collect();
        let script = format!("/mnt/share/cmt_stamp {}; {script}", steps.join(" "));
        let mut run = qemu_run(&options, &["sh", "-ec", &script]);
        let mut qemu = run.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(qemu.stdout.take().unwrap()).lines();
        Stamped { qemu, lines, scratch, stamp: FIRST_STAMP }
    }

    fn line(&mut self) -> String {
        self.lines.next().expect("the guest prints a line for each step").unwrap()
    }

    fn go_on(&mut self) {
        self.qemu.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    }

    /// Finds every page of the step's objects, in order, in RAM. It returns their addresses.
    fn check(&mut self, (count, bytes): (u64, u64)) -> Vec<u64> {
        let line = self.line();
        let addresses: Vec<u64> =
            line.split_whitespace().map(|it| it.parse().expect(&line)).collect();
        assert_eq!(addresses.len() as u64, count);
        let ram = File::open(self.scratch.path().join("ram")).unwrap();
        for at in addresses.iter().flat_map(|&start| (start..start + bytes).step_by(4096)) {
            let mut word = [0; 8];
            ram.read_exact_at(&mut word, if at >> 32 > 0 { at - 1024 * MIB } else { at }).unwrap();
            assert_eq!(u64::from_le_bytes(word), self.stamp, "at {at:#x}, in {count} x {bytes}");
            self.stamp += 1;
        }
        self.go_on();
        addresses
    }

    /// What the script printed.
    fn finish(&mut self) -> String {
        drop(self.qemu.stdin.take());
        let text: String = self.lines.by_ref().map(|line| line.unwrap() + "\n").collect();
        assert!(self.qemu.wait().unwrap().success(), "{text}");
        text
    }
}

impl Drop for Stamped {
    /// Without its input, the guest runs to its end.
    fn drop(&mut self) {
        let _ = self.qemu.wait();
    }
}

#[test]
fn the_papers_table_2_holds_and_linuxs_selftest_passes() {
    let scratch = scratch_with_stamper();
    // Only the DRM headers are taken from the tree, since the C library has the others.
    let script = r#"
        linux=$(scripts/linux-tree.sh)
        ln -s "$linux/include/uapi/drm" "$1/include/drm"
        cc -O3 -D__user= -D_GNU_SOURCE -I"$1/include" -o "$1/selftest" \
            "$linux/tools/testing/selftests/dmabuf-heaps/dmabuf-heap.c""#;
    host_shell(script, scratch.path());

    // The nodes meet at 384 MiB. The mode is misspelt, and so is `lend`.
    let boot_line = "cma_global=16x16M@248M cma_global.mode=keep";
    let options = ["--memory", "768M", "--nodes", "2", "--append", boot_line];
    let steps =
        [(16, 20_000), (1, MIB), (1, 8 * MIB), (1, 100 * MIB), (12, 20 * MIB), (1, 256 * MIB)];
    // The selftest tries every heap that it finds, and Linux's system heap is not ours to test.
    let script = "cat /sys/kernel/mm/palloc/last_error; grep CmaTotal /proc/meminfo; pagectl cma
        cat /sys/kernel/mm/palloc/cma_areas; cd /dev/dma_heap; rm system linux,cma vidbuf_cached
        /mnt/share/selftest";
    let mut guest = Stamped::boot(scratch, &options, &steps, script);
    let addresses = steps.map(|step| guest.check(step));
    assert_eq!(addresses[5], [248 * MIB]);

    let text = guest.finish();
    for expected in [
        "boot parameter cma_global.mode: \"keep\" is neither lend nor hold",
        " 262144 kB",
        "Testing heap: cma_global",
        "\n0 0 1 16777216 ",
        // The one that is skipped needs the vgem driver.
        "# Totals: pass:10 fail:0 xfail:0 xpass:0 skip:1 error:0",
    ] {
        assert!(text.contains(expected), "no {expected:?} in:\n{text}");
    }
}

#[test]
fn a_buffer_crosses_from_one_zone_into_the_next() {
    // The movable zone starts at 384 MiB.
    let boot_line = "kernelcore=384M cma_global=4x16M@352M";
    let script =
        "awk '/^Node/ { zone = $4 } $1 == \"cma\" && $2 > 0 { print zone }' /proc/zoneinfo";
    let (options, step) = (["--memory", "768M", "--append", boot_line], (1, 64 * MIB));
    let mut guest = Stamped::boot(scratch_with_stamper(), &options, &[step], script);
    assert_eq!(guest.check(step), [352 * MIB]);
    assert_eq!(guest.finish(), "DMA32\nMovable\n");
}

#[test]
fn held_areas_give_more_than_2_gib_and_never_span_a_hole() {
    // The initrd lies just below 2 GiB, so the areas go above 4 GiB, which is at 3 GiB in the file.
    let boot_line = "cma_global=2x1026M@4G,16M@6150M cma_global.mode=hold";
    let steps = [(1, 2054 * MIB), (1, 2050 * MIB), (1, 16 * MIB)];
    let script = "grep CmaTotal /proc/meminfo; pagectl cma";
    let options = ["--memory", "5376M", "--append", boot_line];
    let mut guest = Stamped::boot(scratch_with_stamper(), &options, &steps, script);
    let line = guest.line();
    assert!(line.starts_with("refused 12: cannot get"), "{line}");
    guest.go_on();
    assert_eq!(guest.check(steps[1]), [4096 * MIB]);
    assert_eq!(guest.check(steps[2]), [6150 * MIB]);
    let text = guest.finish();
    assert!(
        text.contains(" 0 kB") && text.contains("hold mode") && text.contains("(hole)"),
        "{text}"
    );
}

#[test]
fn an_unsatisfiable_boot_line_is_reported_and_libcmt_refuses_without_the_heap() {
    let scratch = scratch_with_stamper();
    let share = scratch.path().to_str().unwrap();
    let text = guest_shell(
        &["--memory", "256M", "--share", share, "--append", "cma_global=16x16M"],
        "dmesg | grep 'ignoring boot'; grep CmaTotal /proc/meminfo; /mnt/share/cmt_stamp 1x64",
    );
    for expected in [
        "cma_global: 256M are wanted, and the kernel can spare",
        " 0 kB",
        "refused 19: /dev/dma_heap/cma_global does not exist",
    ] {
        assert!(text.contains(expected), "no {expected:?} in:\n{text}");
    }
}
