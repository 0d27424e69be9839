#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Adds Pagewright to a Linux tree. The tree keeps a copy of the patches, so that a later run can take
# them out again first.
set -euo pipefail
shopt -s nullglob
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/tree.sh"

[ -d "${1:-}" ] || die "usage: make install-tree KDIR=DIR, where DIR is a Linux 6.12 tree"
tree=$(realpath -- "$1")
check_linux_version "$tree" "$tree"
new=("$ROOT"/patches/*.patch) old=()
for patch in "$tree"/pagewright/patches/*.patch; do old=("$patch" "${old[@]}"); done

# The tree is not touched until every patch has applied to a copy.
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
patched_files "${old[@]}" "${new[@]}" | rsync -a --ignore-missing-args --files-from=- "$tree" "$stage"
patch_files "$stage" "$tree" --reverse "${old[@]}"
patch_files "$stage" "$tree" --forward "${new[@]}"
rsync -r --checksum "$stage/" "$tree"
lay_overlay "$tree"
rsync -r --delete "$ROOT/patches" "$tree/pagewright/"
say "installed in $tree; turn on CONFIG_PAGEWRIGHT, which needs CONFIG_RUST and CONFIG_MEMCG"
