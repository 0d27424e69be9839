// SPDX-License-Identifier: GPL-2.0-only
//! What wear levelling costs in a fresh guest, and its counts across a reboot.

use std::fs;

use system_tests::guest_shell;

const FIRST_BOOT: &str = r#"
    free() {
        echo 1 >/proc/sys/vm/stat_refresh
        awk '/pages free/ { n += $3 } / count:/ { n += $2 } END { print n }' /proc/zoneinfo
    }
    # With slack, free pages would be chosen ahead, and zoneinfo does not show their lists.
    echo 0 >/sys/kernel/mm/palloc/wear/slack
    free >/dev/null
    before=$(free)
    echo on >/sys/fs/cgroup/palloc.wear
    echo $((before - $(free)))
    printf '0x20000000 123456\n0x30001000 777\n' >/sys/kernel/mm/palloc/wear/samples
    pagectl wear save /mnt/share/wear >/dev/null
"#;

/// Prints what each step says, and then the counts of the two frames.
const SECOND_BOOT: &str = r#"
    count() { dd if=/sys/kernel/mm/palloc/wear/counts bs=4 skip=$1 count=1 status=none | od -An -tu4; }
    step() { echo $(pagectl wear "$@" 2>&1 || true) = $(count $((0x20000))) $(count $((0x30001))); }
    cd /mnt/share
    step load damaged
    step load other_pages
    step save damaged
    step save wear
    step load smaller
    step load wear
    step save --force other_pages
    step load other_pages
    pagectl wear
"#;

/// The same counts as from a machine with a frame less at the end, with a good checksum.
fn from_smaller_machine(file: &[u8]) -> Vec<u8> {
    let mut bytes = file[..file.len() - 8].to_vec();
    let length = 12 + 16 * usize::from(bytes[16]);
    let frames = u64::from_le_bytes(bytes[length..length + 8].try_into().unwrap());
    bytes[length..length + 8].copy_from_slice(&(frames - 1).to_le_bytes());
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

fn with_16k_pages(file: &[u8]) -> Vec<u8> {
    let mut bytes = file[..file.len() - 4].to_vec();
    bytes[12..16].copy_from_slice(&16384u32.to_le_bytes());
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

#[test]
fn wear_costs_little_memory_and_outlives_a_reboot() {
    let share = tempfile::tempdir().unwrap();
    let options = ["--memory", "1G", "--share", share.path().to_str().unwrap()];
    // The counts alone take 256 pages, so those were not there before; 655 is 0.25% of the RAM.
    let pages: u32 = guest_shell(&options, FIRST_BOOT).trim().parse().unwrap();
    println!("first use took {pages} pages");
    assert!((256..=655).contains(&pages));

    let mut saved = fs::read(share.path().join("wear")).unwrap();
    fs::write(share.path().join("smaller"), from_smaller_machine(&saved)).unwrap();
    fs::write(share.path().join("other_pages"), with_16k_pages(&saved)).unwrap();
    *saved.iter_mut().nth_back(100).unwrap() ^= 1;
    fs::write(share.path().join("damaged"), &saved).unwrap();

    let output = guest_shell(&options, SECOND_BOOT);
    println!("{output}");
    let expected = [
        ("checksum is wrong", false),
        ("this kernel's pages have 4096 bytes", false),
        ("--force replaces it", false),
        ("saved the wear", false),
        ("loaded the wear", true),
        ("loaded the wear", true),
        ("saved the wear", true),
        ("loaded the wear", true),
    ];
    let mut lines = output.lines();
    for (says, loaded) in expected {
        let (message, counts) = lines.next().unwrap().rsplit_once(" = ").unwrap();
        let counts: Vec<u32> = counts.split(' ').map(|count| count.parse().unwrap()).collect();
        // The first boot may have allocated the frames a few times too.
        let near = |count: u32, target: u32| (target..target + 20).contains(&count);
        let right =
            if loaded { near(counts[0], 123456) && near(counts[1], 777) } else { counts == [0, 0] };
        assert!(message.contains(says) && right, "{message}: {counts:?}");
    }
    assert!(output.contains("at 0x20000000") && output.matches('@').count() == 2);
    assert_eq!(fs::read(share.path().join("damaged")).unwrap(), saved);
}
