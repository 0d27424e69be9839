// SPDX-License-Identifier: GPL-2.0-only
//! `make deb`, installed into a clean Debian root, which then boots twice under systemd: with the
//! release kernel, and with Debian's configuration and its initramfs.
//! It needs root, for debootstrap and chroot.

use std::fs;
use std::path::Path;

use system_tests::{checkout, host_shell};

const INSTALL: &str = r#"
    . scripts/lib/common.sh
    root=$1/root
    cp -a "$(tests/long/debian-root.sh bookworm systemd-sysv,initramfs-tools)" "$root"
    scripts/deb.sh "$root/packages"
    chroot "$root" sh -c 'dpkg -i /packages/linux-image-*.deb /packages/pagewright-*.deb' >&2
    cp -r tests/long/machine/. "$root"
    chroot "$root" systemctl enable camera.service control.service report.service
    echo '/dev/vda / ext4 defaults 0 0' >"$root/etc/fstab"
    /sbin/mkfs.ext4 -q -d "$root" "$1/disk" 1G"#;

const BOOT: &str = r#"
    . scripts/lib/common.sh; . scripts/lib/toolchain.sh; . scripts/lib/qemu.sh
    find_qemu qemu-system-x86_64
    initrd=(-initrd "$1"/root/boot/initrd.img-*-pagewright)
    # The release kernel has its drivers built in.
    grep -qx CONFIG_VIRTIO_BLK=m "$1"/root/boot/config-* || initrd=()
    timeout 900 "${emulator[@]}" "${initrd[@]}" -nodefaults -display none -no-reboot -m 512M \
        -accel tcg,thread=multi -smp 2 -cpu max \
        -kernel "$1"/root/boot/vmlinuz-*-pagewright -append "root=/dev/vda console=ttyS0 panic=-1 no_timer_check$(tsc_parameter)" \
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

fn install_and_boot(config: &str) {
    let scratch = tempfile::tempdir().unwrap();
    host_shell(&format!("CONFIG={config}; export CONFIG\n{INSTALL}"), scratch.path());
    let expected = fs::read_to_string(checkout().join("tests/long/machine/expected")).unwrap();
    for wear in ["young", "worn"] {
        assert_eq!(boot(scratch.path()), expected.replace("WEAR", wear));
    }
}

#[test]
fn the_release_kernel_is_partitioned_at_every_boot_and_keeps_its_wear() {
    install_and_boot("");
}

#[test]
fn so_is_a_kernel_from_debians_configuration() {
    install_and_boot("$(scripts/distro-config.sh)");
}
