#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# usage: guest-suites.sh [CARGO TEST ARGUMENTS...]
# Runs each suite of tests/guest in a boot of the debug kernel, side by side where there are cores,
# and says how long each took. Suites never share a boot: they leave settings and scattered pages behind.
#
# A suite's `// boot:` lines give further qemu-run.sh options, split at blanks, and GUEST_BOOT
# gives more after them. With a line `// reads its RAM`, the guest's RAM file is also its last disk,
# read-only. A share would not do: 9p asks the host for each page of an uncached read in turn.
# The suite sees the cache, and the variables whose names start with SOAK_ or SUITE_.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
. "$ROOT/scripts/lib/cores.sh"
. "$ROOT/scripts/lib/guest.sh"

# For each suite that is running.
declare -A pid=() cpus=() began=()
work=$(mktemp -d)
trap 'kill "${pid[@]}" 2>/dev/null || true; wait; rm -rf "$work"' EXIT
trap 'exit 1' INT TERM HUP

# read_boot SUITE: sets `options`, and `wanted` to the number of CPUs that they give the guest.
read_boot() {
	local source=tests/$1 ram=$work/$1.ram
	[ ! -d "$source" ] || source+=/main
	read -ra options <<<"--kernel debug $(sed -n 's|^// boot:||p' "$source.rs" | tr '\n' ' ') ${GUEST_BOOT:-}"
	wanted=2
	[[ ! ${options[*]} =~ .*--cpus\ ([0-9]+) ]] || wanted=${BASH_REMATCH[1]}
	[[ " ${options[*]} " != *' --icount '* ]] || wanted=1
	! grep -qx '// reads its RAM' "$source.rs" ||
		options+=(--ram-file "$ram" --qemu-arg -drive --qemu-arg "if=virtio,format=raw,readonly=on,file=$(qemu_escape "$ram")")
}

# start SUITE: one that has the host to itself prints as it goes. The others' output is kept until they end.
start() {
	local name command variables=("PAGEWRIGHT_CACHE=$CACHE")
	mapfile -d '' command <"$work/$1.command"
	for name in "${!SOAK_@}" "${!SUITE_@}"; do variables+=("$name=${!name}"); done
	(
		((wanted >= CORES || ${#suites[@]} == 1)) || exec >"$work/$1.output" 2>&1
		say "the $1 suite"
		exec "$ROOT/scripts/qemu-run.sh" "${options[@]}" -- env "${variables[@]}" "${command[@]}" --test-threads=1 </dev/null
	) &
	pid[$1]=$! cpus[$1]=$wanted began[$1]=$SECONDS busy=$((busy + wanted))
}

# Waits until a suite has ended.
finish_one() {
	local suite verdict=''
	while sleep 0.1; do
		for suite in "${!pid[@]}"; do
			kill -0 "${pid[$suite]}" 2>/dev/null || break 2
		done
	done
	wait "${pid[$suite]}" || status=1 verdict=' FAILED'
	[ ! -e "$work/$suite.output" ] || cat "$work/$suite.output"
	printf '%6d s  %s%s\n' $((SECONDS - began[$suite])) "$suite" "$verdict" >>"$work/times"
	busy=$((busy - cpus[$suite]))
	rm -f "$work/$suite.ram"
	unset "pid[$suite]"
}

# Cargo finds and builds the suites. Its runner only notes the command for each, in SUITE.command.
cd "$ROOT"
# shellcheck disable=SC2016
note='name=${1##*/}; printf "%s\0" "$@" >"$0/${name%-*}.command"'
cargo_test --package guest-tests --config "target.'cfg(all())'.runner = ['bash', '-c', '$note', '$work']" "$@"
mapfile -t suites < <(find "$work" -name '*.command' -printf '%f\n' | sed 's/\.command$//' | LC_ALL=C sort)
[ ${#suites[@]} -gt 0 ] || die "cargo ran no suite"

# A build is no part of the first suite's time, and its progress is not held back.
cd tests/guest
read_boot "${suites[0]}"
"$ROOT/scripts/qemu-run.sh" "${options[@]}" --build-only

status=0 busy=0
for suite in "${suites[@]}"; do
	read_boot "$suite"
	while ((busy > 0 && busy + wanted > CORES)); do finish_one; done
	start "$suite"
done
while ((busy > 0)); do finish_one; done
say "the time of each suite, with its boot:"
sort -rn "$work/times" >&2
exit "$status"
