// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl metrics`, judged by Prometheus's own tool.

use system_tests::{guest_shell, host_shell};

#[test]
fn promtool_accepts_the_metrics_of_all_five_policies() {
    let script = r#"cd /sys/fs/cgroup; echo +palloc >cgroup.subtree_control
        mkdir "$(printf 'a\351')" "$(printf 'a\350')" 'b"\'
        echo on >palloc.wear; echo 0x4000000 70000 >/sys/kernel/mm/palloc/wear/samples
        pagectl metrics"#;
    let text = guest_shell(&["--memory", "256M", "--append", "cma_global=2x16M"], script);
    for part in [
        "\npagewright_wear_frame_writes{worn=\"most\"} 700",
        "\npagewright_wear_reported_total 70000\n",
        "\npagewright_cma_size_bytes 33554432\n",
        "\npagewright_cma_failures_total{cause=\"busy\"} 0\n",
        "\npagewright_pageblocks 128\n",
        "\npagewright_stat_evicted_total{cgroup=\"/\"} 0\n",
    ] {
        assert!(text.contains(part), "{part}\n{text}");
    }
    assert!(!text.contains("The kernel's counter"), "a key has no help of its own:\n{text}");
    let scratch = tempfile::tempdir().unwrap();
    std::fs::write(scratch.path().join("metrics"), text).unwrap();
    let check = r#"scripts/unpacked.sh promtool check metrics <"$1/metrics"; sed 's/ [^ ]*$//' "$1/metrics" | sort | uniq -d"#;
    assert_eq!(host_shell(check, scratch.path()), "");
}
