#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Installs what is missing on Debian 12 and 13. Elsewhere it only names what is missing.
# Each of --tests, --arm64, --deb, --distro and --long adds that part of scripts/packages.txt.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
. "$ROOT/scripts/lib/apt.sh"

# Lines of scripts/packages.txt that apply: PACKAGE COMMAND
needs() {
	awk -v parts=" --build $* " 'index(parts, " --" $1 " ") { print $2, $3 }' "$ROOT/scripts/packages.txt"
}

install_packages() {
	local sudo=()
	[ "$(id -u)" -eq 0 ] || sudo=(sudo)
	say "installing with ${sudo[*]:+sudo }apt-get: $*"
	"${sudo[@]}" apt-get update -qq || say "some package lists could not be updated"
	"${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

fetch_linux() {
	download_from trixie-backports "linux-source-$LINUX_VERSION" ||
		die "Linux $LINUX_VERSION could not be fetched from trixie-backports; set $SOURCE_VARIABLE to a tarball or a tree of it"
}

missing=()
if is_debian; then
	installed=" $(dpkg-query -W -f '${db:Status-Status} ${Package}\n' | awk '$1 == "installed" { printf "%s ", $2 }')"
	while read -r package _; do
		[[ $package == linux-source-* && $LINUX_SOURCE != /usr/src/$package.tar.xz ]] && continue
		[[ $installed == *" $package "* ]] || missing+=("$package")
	done < <(needs "$@")
	[ ${#missing[@]} -eq 0 ] || phase "Installing packages" install_packages "${missing[@]}"
	[[ $LINUX_SOURCE != "$CACHE/linux-source-$LINUX_VERSION"/* ]] ||
		unpack_once "$CACHE/linux-source-$LINUX_VERSION" "Fetching Linux $LINUX_VERSION" fetch_linux
else
	while read -r package command; do
		[[ $command == LLVM:* ]] && command=$(llvm_tool "${command#LLVM:}")
		[ "$command" = - ] || command -v "$command" >/dev/null || missing+=("$command (Debian's $package)")
	done < <(needs "$@")
	[ -e "$LINUX_SOURCE" ] || missing+=("Linux $LINUX_VERSION: set $SOURCE_VARIABLE to a tarball or a tree")
	if command -v rustc >/dev/null && [ ! -d "${RUST_LIB_SRC:-$(rustc --print sysroot)/lib/rustlib/src/rust/library}" ]; then
		missing+=("the Rust library's source (rustup component add rust-src)")
	fi
	[ ${#missing[@]} -eq 0 ] ||
		die "this is neither Debian 12 nor 13, so nothing was installed. Missing (docs/building.md):$(printf '\n  %s' "${missing[@]}")"
fi

if [ ! -x "$BINDGEN_ROOT/bin/bindgen" ] && { is_debian || ! command -v bindgen >/dev/null; }; then
	lock_cache bindgen
	phase "Installing bindgen $BINDGEN_VERSION into $BINDGEN_ROOT" \
		cargo install --quiet --locked --root "$BINDGEN_ROOT" --version "$BINDGEN_VERSION" bindgen-cli
fi
