// SPDX-License-Identifier: GPL-2.0-only
//! `make deb`, installed into a clean Debian root, which then boots twice under systemd.
//! It needs root, for debootstrap and chroot.

use std::fs;
use std::path::Path;

use system_tests::{checkout, host_shell};

const INSTALL: &str = r#"
    . scripts/lib/common.sh
    base=$CACHE/debootstrap-bookworm root=$1/root
    if [ ! -d "$base" ]; then
        rm -rf "$base.partial"
        debootstrap --variant=minbase --include=systemd-sysv bookworm "$base.partial" ${PAGEWRIGHT_MIRROR:-} >"$1/debootstrap.log"
        mv "$base.partial" "$base"
    fi
    cp -a "$base" "$root"
    scripts/deb.sh "$root/packages"
    chroot "$root" sh -c 'dpkg -i /packages/*.deb'
    cp -r tests/long/machine/. "$root"
    chroot "$root" systemctl enable camera.service control.service report.service
    echo '/dev/vda / ext4 defaults 0 0' >"$root/etc/fstab"
    /sbin/mkfs.ext4 -q -d "$root" "$1/disk" 1G"#;

const BOOT: &str = r#"
    timeout 900 qemu-system-x86_64 -nodefaults -display none -no-reboot -m 512M -accel tcg -cpu max \
        -kernel "$1"/root/boot/vmlinuz-*-pagewright -append 'root=/dev/vda console=ttyS0 panic=-1 no_timer_check' \
        -drive "if=virtio,format=raw,file=$1/disk" -serial "file:$1/console" -serial "file:$1/report""#;

fn boot(scratch: &Path) -> String {
    host_shell(BOOT, scratch);
    let read = |name: &str| {
        String::from_utf8_lossy(&fs::read(scratch.join(name)).unwrap()).replace('\r', "")
    };
    let (console, report) = (read("console"), read("report"));
    assert!(report.ends_with("done\n") && !console.contains("WARNING:"), "{console}\n{report}");
    report
}

#[test]
fn an_installed_machine_is_partitioned_at_every_boot_and_keeps_its_wear() {
    let scratch = tempfile::tempdir().unwrap();
    host_shell(INSTALL, scratch.path());
    let expected = fs::read_to_string(checkout().join("tests/long/machine/expected")).unwrap();
    for wear in ["young", "worn"] {
        assert_eq!(boot(scratch.path()), expected.replace("WEAR", wear));
    }
}
