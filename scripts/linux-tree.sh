#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Unpacks Linux into the cache if need be, and prints where. That tree must not be changed.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
. "$ROOT/scripts/lib/tree.sh"

tree=$CACHE/linux-$(source_id)/pristine
lock_cache source
[ -d "$tree" ] || phase "Unpacking $LINUX_SOURCE" unpack_linux "$tree"
echo "$tree"
