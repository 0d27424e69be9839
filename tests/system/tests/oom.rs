// SPDX-License-Identifier: GPL-2.0-only
//! `vm.panic_on_oom` treats full frames as it treats a full cpuset.

use system_tests::qemu_run;

#[test]
fn only_the_compulsory_setting_panics() {
    let script = "pagectl map set xeon-w3530 >/dev/null
        for setting in 1 2; do
            echo $setting >/proc/sys/vm/panic_on_oom
            pagectl run --bins 0 -- dd if=/dev/zero of=/dev/null bs=32M count=1 || echo survived $setting
            sleep 1
        done";
    let output = qemu_run(&["--memory", "192M"], &["sh", "-ec", script]).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(String::from_utf8_lossy(&output.stdout), "survived 1\n", "{errors}");
    assert!(errors.contains("compulsory panic_on_oom"), "{errors}");
}
