#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Runs Prometheus's promtool. Debian 12 has it in the server's package, and installing that would
# start the server, so it is unpacked into the cache.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
. "$ROOT/scripts/lib/apt.sh"

fetch_promtool() {
	private_update
	private_apt download "$([ "$DEBIAN" = bookworm ] && echo prometheus || echo promtool)"
}

if ! command -v promtool >/dev/null; then
	is_debian || die "promtool, which comes with Prometheus, is not on PATH"
	unpack_once "$CACHE/promtool" "Unpacking promtool" fetch_promtool </dev/null
	PATH=$CACHE/promtool/usr/bin:$PATH
fi
exec promtool "$@"
