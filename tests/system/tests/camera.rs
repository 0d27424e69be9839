// SPDX-License-Identifier: GPL-2.0-only
//! A real driver on the pool: vivid, with its dma-contig allocator and a mask of 32 bits.

use system_tests::{guest_shell, scratch_with_program};

/// The first device allocates contiguous buffers. The second, which uses vmalloc, is the reference.
const VIVID: &str = "vivid.n_devs=2 vivid.node_types=1,1 vivid.allocators=1,0 \
    vivid.vid_cap_nr=0,1 vivid.num_inputs=1,1";

const FUNCTIONS: &str = r#"
    cd /tmp
    stat() { sed -n "s/^$1 //p" /sys/kernel/mm/palloc/cma_stat; }
    format() {
        for device in 0 1; do
            v4l2-ctl -d $device -c osd_text_mode=2 -v width=$1,height=$2,pixelformat=YUYV
        done
        v4l2-ctl -d 1 --stream-mmap=2 --stream-count=4 --stream-to=expected >&2
        bytes=$(($1 * $2 * 2))
        [ "$(wc -c <expected)" = $((4 * bytes)) ] && [ "$(tr -d '\0' <expected | wc -c)" -gt $bytes ]
    }
    same() { cmp expected got; rm got; echo "$1 is intact"; }
    until_free() { until [ "$(stat free)" = "$(stat total)" ]; do sleep 0.1; done; }
"#;

#[test]
fn frames_arrive_intact_in_mmap_buffers_imported_ones_and_libcmts() {
    let scratch = scratch_with_program("capture");
    let boot_line = format!("{VIVID} cma_global=8x16M cma_global.dma=1");
    let share = scratch.path().to_str().unwrap();
    // A 4K frame is four times the page allocator's largest block.
    let script = r#"
        for size in '640 480' '3840 2160'; do
            format $size
            before=$(stat allocated)
            v4l2-ctl --stream-mmap=4 --stream-count=4 --stream-to=got >&2; same "$bytes, MMAP"
            [ $(($(stat allocated) - before)) -ge 4 ]
            /mnt/share/capture /dev/dma_heap/linux,cma $bytes got; same "$bytes, imported"
            /mnt/share/capture libcmt $bytes got; same "$bytes, libcmt"
        done
        until_free"#;
    let text =
        guest_shell(&["--share", share, "--append", &boot_line], &[FUNCTIONS, script].concat());
    assert_eq!(text.matches("is intact").count(), 6, "{text}");
}

/// Without the mask, the shorter stretch above 4 GiB would be the best fit.
#[test]
fn the_pool_takes_over_from_a_full_default_area_within_the_devices_mask() {
    let boot_line =
        format!("{VIVID} nokaslr cma=16M@512M cma_global=64M@1G,48M@4G cma_global.dma=1");
    let script = r#"
        format 3840 2160
        mkfifo frames
        v4l2-ctl --stream-mmap=4 --stream-count=4 --stream-to=frames >&2 &
        { dd bs=1 count=1 of=got 2>/dev/null; cut -d' ' -f5 /sys/kernel/mm/palloc/cma_areas; cat >>got; } <frames
        wait $!; same MMAP; until_free"#;
    let options = ["--memory", "4G", "--append", &boot_line];
    let text = guest_shell(&options, &[FUNCTIONS, script].concat());
    assert_eq!(text, format!("{}\n0\nMMAP is intact\n", 3 * 3840 * 2160 * 2));
}

#[test]
fn drivers_get_nothing_from_the_pool_unless_the_boot_line_says_so() {
    let boot_line = format!("{VIVID} cma_global=16M cma_global.dma=maybe");
    let script = "cat /sys/kernel/mm/palloc/last_error; format 640 480
        v4l2-ctl --stream-mmap=4 --stream-count=4 --stream-to=got >&2; same MMAP; stat allocated";
    let text = guest_shell(&["--append", &boot_line], &[FUNCTIONS, script].concat());
    assert_eq!(
        text,
        "boot parameter cma_global.dma: \"maybe\" is neither 0 nor 1\nMMAP is intact\n0\n"
    );
}
