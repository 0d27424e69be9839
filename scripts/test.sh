#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# usage: test.sh [host|kunit|guest|system [CARGO TEST ARGUMENTS...]]
# Runs one kind of test, or every kind, and ends with the totals.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
cd "$ROOT"
export PAGEWRIGHT_ACCEL=tcg

cargo_test() { cargo test --release --locked --no-fail-fast --target-dir target "$@"; }

test_host() { cargo_test --workspace --exclude guest-tests --exclude system-tests "$@"; }

test_system() { cargo_test --package system-tests "$@"; }

test_guest() {
	cargo_test --package guest-tests --config "target.'cfg(all())'.runner = ['$ROOT/scripts/guest-runner.sh']" "$@"
}

# Prints KUnit's reports, and their totals in the form that cargo uses.
test_kunit() {
	scripts/qemu-run.sh --kernel debug --append 'kunit.enable=1 kunit.filter_glob=pagewright* cma=32M cma_global=4x4M' \
		-- sh -c 'cat /sys/kernel/debug/kunit/pagewright*/results' </dev/null |
		awk '{ print } /^    ok / && !/# SKIP/ { passed++ } /^    not ok |# SKIP/ { failed++ }
			END { printf "test result: KUnit. %d passed; %d failed;\n", passed, failed; exit failed || !passed }'
}

kinds=(host kunit guest system)
if [ $# -gt 0 ]; then
	[[ " ${kinds[*]} " == *" $1 "* ]] || die "no tests of kind $1; the kinds are ${kinds[*]}"
	kinds=("$1")
	shift
fi
scripts/setup.sh --tests
log=$(mktemp)
trap 'rm -f "$log"' EXIT
passed=0 failed=0
for kind in "${kinds[@]}"; do
	start=$SECONDS broke=0
	"test_$kind" "$@" | tee "$log" || broke=1
	read -r ok bad < <(awk '/^test result:/ { ok += $4; bad += $6 } END { print ok + 0, bad + 0 }' "$log")
	# A suite that did not build, or whose guest died, reports nothing; it still counts.
	passed=$((passed + ok)) failed=$((failed + (bad > broke ? bad : broke)))
	say "$kind tests: $((SECONDS - start)) s"
done
echo "$passed passed, $failed failed"
[ "$failed" -eq 0 ] && [ "$passed" -gt 0 ]
