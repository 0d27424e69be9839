// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl map detect` in a guest that does not admit to being one.

use system_tests::guest_shell;

#[test]
fn memory_without_banks_gives_no_map() {
    let options = ["--memory", "256M", "--qemu-arg", "-cpu", "--qemu-arg", "max,hypervisor=off"];
    let text = guest_shell(&options, "pagectl map detect --memory 32 2>&1 || echo status $?");
    assert!(
        text.contains("no map: there is no clear signal") && text.ends_with("status 2\n"),
        "{text}"
    );
}
