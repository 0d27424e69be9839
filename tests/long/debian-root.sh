#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# usage: debian-root.sh RELEASE PACKAGE,...
# Prints the path of a minimal Debian root in the cache, for a test to copy.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/../../scripts/lib/common.sh"

root=$CACHE/debootstrap-$1-$(digest <<<"$2")
lock_cache "${root##*/}"
if [ ! -d "$root" ]; then
	rm -rf "$root.partial"
	/usr/sbin/debootstrap --variant=minbase --include="$2" "$1" "$root.partial" ${PAGEWRIGHT_MIRROR:+"$PAGEWRIGHT_MIRROR"} >"$root.log" 2>&1 ||
		die "debootstrap failed; the log is $root.log"
	mv "$root.partial" "$root"
fi
echo "$root"
