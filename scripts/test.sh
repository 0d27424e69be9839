#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# usage: test.sh [all | soaks | only SUITE | KIND [CARGO TEST ARGUMENTS...]]
# Runs the usual kinds of test, or the soaks, or one guest suite, or one kind, and ends with the totals.
# `all` runs the usual and the slow kinds, but not those that have passed with the same inputs. After
# the totals it says which are still owed.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
. "$ROOT/scripts/lib/kinds.sh"
. "$ROOT/scripts/lib/passes.sh"
cd "$ROOT"

# one_of NOUN NAME KNOWN...
one_of() {
	local known
	for known in "${@:3}"; do [ "$known" != "$2" ] || return 0; done
	die "there is no $1 called '$2'; choose from ${*:3}"
}

# run_kind KIND [ARGUMENTS...]: adds to the totals, and sets `bad` to its own failures.
run_kind() {
	local start=$SECONDS broke=0 ok
	mkdir "$work/$1"
	PAGEWRIGHT_BUILT=$work/$1 "test_$1" "${@:2}" | tee "$work/log" || broke=1
	read -r ok bad < <(awk '/^test result:/ { ok += $4; bad += $6 } END { print ok + 0, bad + 0 }' "$work/log")
	# A suite that did not build, or whose guest died, reports nothing; it still counts.
	((bad > 0)) || bad=$((broke || ok == 0))
	passed=$((passed + ok)) failed=$((failed + bad))
	say "$1 tests: $((SECONDS - start)) s"
}

# run_and_record KIND
run_and_record() {
	local before pass
	before=$(checkout_id "$1")
	run_kind "$1"
	pass=$(pass_file "$1")
	if [ "$(checkout_id "$1")" != "$before" ]; then
		say "the checkout changed during the $1 tests, so their result is not recorded"
	elif ((bad > 0)); then
		rm -f "$pass"
	else
		mkdir -p "${pass%/*}"
		touch "$pass"
	fi
}

# The last line of `all`, also when it is interrupted. It fails if anything is owed.
report_owed() {
	local kind owed=()
	for kind in "${kinds[@]}"; do [ -e "$(pass_file "$kind")" ] || owed+=("$kind"); done
	echo "${#owed[@]} of ${#kinds[@]} parts still owed${owed[*]:+: ${owed[*]}}"
	[ ${#owed[@]} -eq 0 ]
}

choice=${1:-} arguments=("${@:2}")
case $choice in
'') kinds=("${USUAL[@]}") ;;
all) kinds=("${USUAL[@]}" "${SLOW[@]}") ;;
soaks) kinds=("${SOAKS[@]}") ;;
only)
	mapfile -t suites < <(printf '%s\n' tests/guest/tests/{*,*/main}.rs | cut -d/ -f4 | sed 's/\.rs$//; /\*/d' | LC_ALL=C sort)
	one_of 'guest suite' "${arguments[*]}" "${suites[@]}"
	kinds=(guest) arguments=(--test "$2")
	;;
*)
	one_of 'kind of test' "$choice" "${USUAL[@]}" "${SLOW[@]}" "${SOAKS[@]}"
	kinds=("$choice")
	;;
esac
((${#kinds[@]} == 1 || $# <= 1)) || die "arguments are for one kind of test, and not for '$choice': ${arguments[*]}"
scripts/setup.sh --tests
work=$(mktemp -d)
trap 'rm -rf "$work"; [ "$choice" != all ] || report_owed || exit 1' EXIT
trap 'exit 1' INT TERM HUP
passed=0 failed=0
for kind in "${kinds[@]}"; do
	if [ ${#arguments[@]} -gt 0 ]; then
		run_kind "$kind" "${arguments[@]}"
	elif [ "$choice" = all ] && [ -e "$(pass_file "$kind")" ]; then
		say "$kind tests: skipped, because they have passed with these inputs"
	else
		run_and_record "$kind"
	fi
done
echo "$passed passed, $failed failed"
[ "$failed" -eq 0 ]
