# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# An arm64 guest cannot run the host's programs. Its root is made of Debian's arm64 packages, which
# are unpacked into the cache and never installed. Rust's library for cross-building comes with them.

export ARM64_TRIPLE=aarch64-unknown-linux-gnu
ARM64_PACKAGES=(busybox-static bash dash coreutils findutils grep sed mawk mount util-linux libgcc-s1 libstd-rust-web-dev)
ARM64_ROOT=$CACHE/arm64-root-$(rustc --version 2>/dev/null | digest)

unpack_arm64_root() {
	local stage=$ARM64_ROOT.partial state=$ARM64_ROOT.apt package
	local options=(-qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)"
		-o Dir::State="$state" -o Dir::State::status="$state/status" -o Dir::Cache="$state")
	rm -rf "$stage" "$state"
	mkdir -p "$state"/{lists,archives}/partial "$stage"/{proc,sys,dev,tmp,run,root}
	touch "$state/status"
	apt-get "${options[@]}" update || say "some package lists could not be fetched"
	apt-get "${options[@]}" install -y --download-only --no-install-recommends "${ARM64_PACKAGES[@]}"
	for package in "$state"/archives/*.deb; do dpkg-deb -x "$package" "$stage"; done
	ln -s mawk "$stage/usr/bin/awk"
	rm -rf "$state"
	mv "$stage" "$ARM64_ROOT"
}

# Makes the root if need be, and readies cargo for --target "$ARM64_TRIPLE".
prepare_arm64() {
	is_debian_12 || die "an arm64 guest is made of Debian 12's packages, and this is not Debian 12"
	"$ROOT/scripts/setup.sh" --arm64
	(
		lock_cache arm64-root
		[ -d "$ARM64_ROOT" ] || phase "Unpacking an arm64 root" unpack_arm64_root
	)
	export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
	export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUSTFLAGS="--sysroot=$ARM64_ROOT/usr"
	# jemalloc works with any page size up to the one that it is built for.
	export AARCH64_UNKNOWN_LINUX_GNU_JEMALLOC_SYS_WITH_LG_PAGE=14 TARGET_CFLAGS=-g0
}
