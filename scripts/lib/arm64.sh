# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# An arm64 guest cannot run the host's programs. Its root is made of Debian's arm64 packages, which
# are unpacked into the cache and never installed. Rust's library for cross-building comes with them.

# shellcheck source=scripts/lib/apt.sh
. "$ROOT/scripts/lib/apt.sh"

export ARM64_TRIPLE=aarch64-unknown-linux-gnu
ARM64_PACKAGES=(busybox-static bash dash coreutils findutils grep sed mawk mount util-linux libgcc-s1 libstd-rust-web-dev)
ARM64_ROOT=$CACHE/arm64-root-$(rustc --version 2>/dev/null | digest)

fetch_arm64_root() {
	local stage=$ARM64_ROOT.partial
	local options=(-o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::State::status="$APT_STATE/status")
	touch "$APT_STATE/status"
	private_update "${options[@]}"
	private_apt "${options[@]}" install -y --download-only --no-install-recommends "${ARM64_PACKAGES[@]}"
	# What installing would have made.
	mkdir -p "$stage"/{proc,sys,dev,tmp,run,root,usr/bin}
	ln -s mawk "$stage/usr/bin/awk"
	[ "$DEBIAN" = bookworm ] || ln -s usr/{bin,sbin,lib} "$stage"
}

# Makes the root if need be, and readies cargo for --target "$ARM64_TRIPLE".
prepare_arm64() {
	is_debian || die "an arm64 guest is made of Debian's packages, and this is neither Debian 12 nor 13"
	"$ROOT/scripts/setup.sh" --arm64
	unpack_once "$ARM64_ROOT" "Unpacking an arm64 root" fetch_arm64_root
	export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
	export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUSTFLAGS="--sysroot=$ARM64_ROOT/usr"
	export TARGET_CFLAGS=-g0
}
