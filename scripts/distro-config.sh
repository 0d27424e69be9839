#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Prints the path of the distro kernel's configuration: Debian's for amd64, less the modules that
# configs/distro.config does not name.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"

debians=/usr/src/linux-config-6.12/config.amd64_none_amd64.xz
[ -f "$debians" ] || die "there is no $debians; it is in Debian's package linux-config-6.12"
mkdir -p "$CACHE"
stage=$(mktemp "$CACHE/distro.XXXX")
xz -dc "$debians" | awk 'NR == FNR { kept[$0]; next } /=m$/ && !($0 in kept) { $0 = "# " substr($0, 1, length - 2) " is not set" } 1' \
	"$ROOT/configs/distro.config" - >"$stage"
mv "$stage" "$CACHE/distro"
echo "$CACHE/distro"
