#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# rustfmt, clippy, rustdoc and shellcheck, with warnings denied.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
cd "$ROOT"

# Linux 7's clippy would ask for functions that 6.12's oldest compiler lacks.
choose_series lint 6.12
scripts/setup.sh --tests
find . -path ./target -prune -o -name '*.rs' -print0 | xargs -0 rustfmt --check
shellcheck -x scripts/*.sh scripts/lib/*.sh packaging/{postinst,prerm,postrm} tests/long/{.,machine}/*.sh .ci/run
cargo clippy --quiet --release --locked --target-dir target --workspace --all-targets -- -D warnings
scripts/build-kernel.sh debug --clippy
scripts/doc.sh >/dev/null
