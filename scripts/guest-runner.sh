#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Cargo's runner for tests/guest: boots the debug kernel and runs one suite in it.
# A suite's `// boot:` lines give further qemu-run.sh options, split at blanks, and GUEST_BOOT
# gives more after them. With a line `// reads its RAM`, the guest's RAM file is also its last disk,
# read-only. A share would not do: 9p asks the host for each page of an uncached read in turn.
# The suite sees the cache, and the variables whose names start with SOAK_ or SUITE_.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/guest.sh"

suite=${1##*/}
source=$ROOT/tests/guest/tests/${suite%-*}
[ -d "$source" ] && source+=/main
read -ra options <<<"$(sed -n 's|^// boot:||p' "$source.rs" | tr '\n' ' ') ${GUEST_BOOT:-}"
variables=("PAGEWRIGHT_CACHE=$CACHE")
for name in "${!SOAK_@}" "${!SUITE_@}"; do variables+=("$name=${!name}"); done
if grep -qx '// reads its RAM' "$source.rs"; then
	ram=$(mktemp)
	trap 'rm -f "$ram"' EXIT
	options+=(--ram-file "$ram" --qemu-arg -drive --qemu-arg "if=virtio,format=raw,readonly=on,file=$(qemu_escape "$ram")")
fi
"$ROOT/scripts/qemu-run.sh" --kernel debug "${options[@]}" -- env "${variables[@]}" "$@" --test-threads=1 </dev/null
