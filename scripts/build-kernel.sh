#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Builds a kernel unless the cache has it, and prints the path of its image.
#
# An image is stored under a digest of everything that went into it, so checkouts can share the
# cache and none of them can boot a stale kernel.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
. "$ROOT/scripts/lib/tree.sh"

usage() { die "usage: build-kernel.sh release|debug|stock [--clippy]"; }

flavour=${1:-}
mode=${2:-}
arch=x86_64
case $flavour in
stock) fragments=(common "$arch" release) ;;
release | debug) fragments=(common "$arch" pagewright "$flavour") ;;
*) usage ;;
esac
case $mode in '' | --clippy) ;; *) usage ;; esac

requested_options() {
	local name
	for name in "${fragments[@]}"; do
		grep -E '^(CONFIG_|# CONFIG_\w+ is not set)' "$ROOT/configs/$name.config"
	done
}

inputs_id() {
	{
		echo "$source"
		requested_options
		rustc --version
		bindgen --version
		"$(llvm_tool clang)" --version
		if [ "$flavour" != stock ]; then
			(cd "$ROOT" && find patches include "${OVERLAY[@]}" -type f -print0 | LC_ALL=C sort -z | xargs -0 sha256sum)
		fi
	} | digest
}

kbuild() {
	local cc
	cc=$(llvm_tool clang)
	if command -v ccache >/dev/null; then cc="ccache $cc"; fi
	# The caller's make flags and variables are not Kbuild's business.
	env -u MAKEFLAGS -u MAKELEVEL -u MFLAGS CCACHE_DIR="$CACHE/ccache" CCACHE_DEPEND=1 \
		KBUILD_BUILD_USER=pagewright KBUILD_BUILD_HOST=pagewright \
		make -C "$tree" O="$out" ARCH="$arch" LLVM="$LLVM" CC="$cc" -j"$(nproc)" "$@" 9>&-
}

configure() {
	local line dropped=()
	rm -f "$out/requested"
	kbuild -s rustavailable || die "Kbuild does not accept this Rust toolchain (see above)"
	# Kconfig works on a copy, so that an unchanged result leaves .config's age alone.
	kbuild -s KCONFIG_CONFIG=.config.new tinyconfig >/dev/null
	requested_options >>"$out/.config.new"
	kbuild -s KCONFIG_CONFIG=.config.new olddefconfig 2>&1 | { grep -v 'warning: override' || true; }
	while read -r line; do
		case $line in
		CONFIG_*) grep -qxF "$line" "$out/.config.new" || dropped+=("$line") ;;
		*) ! grep -q "^$(cut -d' ' -f2 <<<"$line")=" "$out/.config.new" || dropped+=("$line") ;;
		esac
	done < <(requested_options)
	[ ${#dropped[@]} -eq 0 ] || die "Kconfig dropped these options:$(printf '\n  %s' "${dropped[@]}")"
	cmp -s "$out/.config.new" "$out/.config" || cp "$out/.config.new" "$out/.config"
	echo "$config" >"$out/requested"
}

# Shows diagnostics, and a line for every hundred files.
compile() {
	kbuild "$@" 2>&1 | tee "$out/build.log" | {
		local line files=0
		while IFS= read -r line; do
			if [[ $line =~ ^\ \ (CC|AS|RUSTC|CLIPPY)\  ]]; then
				((++files % 100)) || say "  $files files compiled, $SECONDS s"
			elif ! [[ $line =~ ^(\ \ [A-Z][A-Z0-9_]+\ |make|Kernel:) ]]; then
				printf '%s\n' "$line"
			fi
		done
	} || die "the $flavour kernel did not build; the log is $out/build.log"
}

source=$(source_id)
inputs=$(inputs_id)
image=$CACHE/images/$arch-$flavour-$inputs
use_cached_image() {
	[ -z "$mode" ] && [ -f "$image" ] || return 0
	touch "$image"
	echo "$image"
	exit
}
use_cached_image
lock_cache "$arch-$flavour"
inputs=$(inputs_id)
image=$CACHE/images/$arch-$flavour-$inputs
use_cached_image

base=$CACHE/linux-$source
tree=$base/pristine
out=$base/$arch-$flavour
(
	lock_cache source
	[ -d "$tree" ] || phase "Unpacking $LINUX_SOURCE" unpack_linux "$tree"
)
if [ "$flavour" != stock ]; then
	tree=$out-source
	[ -d "$tree" ] || link_tree "$base/pristine" "$tree"
	phase "Applying patches" apply_patches "$base/pristine" "$tree"
	lay_overlay "$tree"
fi

mkdir -p "$out" "$CACHE/images"
config=$({
	requested_options
	rustc --version
	[ "$flavour" = stock ] || find "$tree/pagewright" -name Kconfig -exec cat {} +
} | digest)
[ "$(cat "$out/requested" 2>/dev/null)" = "$config" ] || phase "Configuring the $flavour kernel" configure

if [ "$mode" = --clippy ]; then
	phase "Linting the kernel crates" compile PAGEWRIGHT_CLIPPY=1 CLIPPY_DRIVER=clippy-driver pagewright/
	exit
fi
phase "Building the $flavour kernel" compile bzImage
if [ "$(inputs_id)" != "$inputs" ]; then
	say "the sources changed during the build"
	exec "$0" "$@" 9>&-
fi
cp "$out/arch/x86/boot/bzImage" "$image.partial"
mv "$image.partial" "$image"
# Keep the 40 images that were booted last.
find "$CACHE/images" -type f -printf '%T@ %p\n' | sort -rn | tail -n +41 | cut -d' ' -f2- | xargs -r -d '\n' rm -f
echo "$image"
