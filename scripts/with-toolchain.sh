#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Runs a command, such as cargo, with the toolchain that the build uses.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
exec "$@"
