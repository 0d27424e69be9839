#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Writes the rustdoc of the kernel crates, private items included, to target/doc/kernel.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"

"$ROOT/scripts/setup.sh"
out=$("$ROOT/scripts/build-kernel.sh" debug --doc)
mkdir -p "$ROOT/target/doc"
rsync -r --delete "$out/pagewright/doc/" "$ROOT/target/doc/kernel"
echo "$ROOT/target/doc/kernel/index.html"
