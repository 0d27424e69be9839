#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Adds Pagewright to a Linux tree. The tree keeps a copy of the patches, so that a later run can take
# them out again first. With CONFIG in the environment, it writes the tree's .config from that file.
set -euo pipefail
shopt -s nullglob
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
. "$ROOT/scripts/lib/tree.sh"
. "$ROOT/scripts/lib/config.sh"

[ -d "${1:-}" ] || die "usage: make install-tree KDIR=DIR [CONFIG=FILE] [COMPILER=gcc|llvm], where DIR is a tree of Linux 6.12 or 7.3"
tree=$(realpath -- "$1")
series=$(series_of "$tree" "$tree")
# The tree is the source, so none is fetched.
export PAGEWRIGHT_LINUX=$tree PAGEWRIGHT_LINUX_7=$tree
choose_series KDIR "$series"
if [ -n "${CONFIG:-}" ]; then
	check_config "$CONFIG"
	arch=$(config_arch "$CONFIG")
	compiler=$(config_compiler "$CONFIG")
	"$ROOT/scripts/setup.sh" --deb
fi
new=("$ROOT/patches/$series"/*.patch) old=()
for patch in "$tree"/pagewright/patches/*.patch; do old=("$patch" "${old[@]}"); done

# The tree is not touched until every patch has applied to a copy.
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
patched_files "${old[@]}" "${new[@]}" | rsync -a --ignore-missing-args --files-from=- "$tree" "$stage"
patch_files "$stage" "$tree" --reverse "${old[@]}"
patch_files "$stage" "$tree" --forward "${new[@]}"
rsync -r --checksum "$stage/" "$tree"
lay_overlay "$tree"
rsync -r --delete "$ROOT/patches/$series/" "$tree/pagewright/patches"
if [ -z "${CONFIG:-}" ]; then
	say "installed in $tree; CONFIG=FILE would also have made a .config with Pagewright in it"
	exit
fi

make_line=(make -C "$tree" ARCH="$arch" LLVM="$(llvm_for "$compiler")" ${CROSS_COMPILE:+"CROSS_COMPILE=$CROSS_COMPILE"} ${KBUILD_OUTPUT:+"O=$KBUILD_OUTPUT"})
kbuild() { env -u MAKEFLAGS -u MAKELEVEL -u MFLAGS "${make_line[@]}" "$@"; }
adapt_config "$tree" "$CONFIG" "$stage/.config"
(cd "$tree" && cp --backup=numbered "$stage/.config" "${KBUILD_OUTPUT:-.}/.config")
say "installed in $tree, and configured for $compiler. Build it with:"
printf '%q ' "$ROOT/scripts/with-toolchain.sh" "${make_line[@]}" -j"$(nproc)"
echo bindeb-pkg
