// SPDX-License-Identifier: GPL-2.0-only
//! `make run` in a clean Debian 13, which has nothing but `make`. It needs root.

use system_tests::host_shell;

/// The mounts are in a namespace of their own, and so go with the command.
const RUN: &str = r#"
    root=$1/root
    cp -a "$(tests/long/debian-root.sh trixie make,ca-certificates)" "$root"
    rsync -a --exclude=/target --exclude=/.git ./ "$root/pagewright"
    printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$root/usr/sbin/policy-rc.d"
    # As the installer would.
    echo "deb ${PAGEWRIGHT_SECURITY_MIRROR:-http://deb.debian.org/debian-security} trixie-security main" >>"$root/etc/apt/sources.list"
    # The root reaches the network as this machine does.
    for file in /etc/resolv.conf /etc/hosts /etc/ssl/certs/ca-certificates.crt; do cp -L "$file" "$root$file"; done
    unshare --mount sh -ec '
        mount -t proc proc "$0/proc"; mount --rbind /dev "$0/dev"
        exec chroot "$0" env -i HOME=/root PATH=/usr/sbin:/usr/bin make -s -C /pagewright run' "$root""#;

#[test]
fn make_run_sets_up_and_shows_all_five_policies() {
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let text = host_shell(RUN, scratch.path());
    for scene in [
        "\n0 pages lie outside their group's bins",
        "Huge pages:",
        "Wear levelling:",
        "Cache colours:",
        "Contiguous memory:",
    ] {
        assert!(text.contains(scene), "{text}");
    }
}
