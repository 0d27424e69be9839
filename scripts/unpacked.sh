#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# usage: unpacked.sh promtool|udevadm [ARGUMENTS...]
# Runs a program that the tests need. To install its package would start a server or touch the
# initramfs, so unless the machine has it already, it is unpacked into the cache.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
. "$ROOT/scripts/lib/apt.sh"

program=${1:-}
case $program-$DEBIAN in
promtool-bookworm) wanted=prometheus ;;
promtool-*) wanted=promtool ;;
udevadm-*) wanted=udev ;;
*) die "the programs are promtool and udevadm" ;;
esac

fetch() {
	private_update
	private_apt download "$wanted"
}

if ! command -v "$program" >/dev/null; then
	is_debian || die "$program is not on PATH"
	unpack_once "$CACHE/$program" "Unpacking $program" fetch </dev/null
	PATH=$CACHE/$program/usr/bin:$CACHE/$program/bin:$PATH
fi
# udevadm is also the daemon, under that one's name.
exec -a "${RUN_AS:-$program}" "$@"
