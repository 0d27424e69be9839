#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Writes rust-project.json: Linux's own description of its crates, and ours after them. Ours are
# the files of this checkout, and not their copies in the Linux tree.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"

"$ROOT/scripts/setup.sh" --tests
out=$("$ROOT/scripts/build-kernel.sh" debug --crates)
jq --arg root "$ROOT" --rawfile ours "$out/pagewright/crates.list" -f "$ROOT/scripts/lib/rust-project.jq" \
	"$out/rust-project.json" >"$ROOT/rust-project.json"
echo "$ROOT/rust-project.json"
