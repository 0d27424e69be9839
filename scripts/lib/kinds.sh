# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The kinds of test. test_KIND runs one from the checkout's root, and prints its totals as cargo does.

# shellcheck source=scripts/lib/arm64.sh
. "$ROOT/scripts/lib/arm64.sh"
. "$ROOT/scripts/lib/cores.sh"

# shellcheck disable=SC2034
USUAL=(host kunit guest system) SLOW=(arm64 rt pi5 distro long linux7) SOAKS=(soak smp kasan oracle)

test_host() { cargo_test --workspace --exclude guest-tests --exclude system-tests --exclude long-tests "$@"; }

# A test boots one guest at a time, of two CPUs at most.
test_system() { RUST_TEST_THREADS=$((CORES > 1 ? CORES / 2 : 1)) cargo_test --package system-tests "$@"; }

test_guest() {
	# A guest has no network.
	scripts/unpacked.sh udevadm --version >/dev/null
	scripts/guest-suites.sh "$@"
}

# Prints KUnit's reports, and their totals in the form that cargo uses. Arguments go to qemu-run.sh.
test_kunit() {
	scripts/qemu-run.sh --kernel debug --append 'kunit.enable=1 kunit.filter_glob=pagewright* cma=32M cma_global=4x32M' "$@" \
		-- sh -c 'cat /sys/kernel/debug/kunit/pagewright*/results' </dev/null |
		awk '{ print } /^    ok / && !/# SKIP/ { passed++ } /^    not ok |# SKIP/ { failed++ }
			END { printf "test result: KUnit. %d passed; %d failed;\n", passed, failed; exit failed || !passed }'
}

# on_arm64 ARCH KERNEL MEMORY [CARGO TEST ARGUMENTS...]
on_arm64() {
	local status=0
	prepare_arm64
	test_kunit --arch "$1" --kernel "$2" --memory 2G || status=1
	GUEST_BOOT="--arch $1 --kernel $2 --memory $3" test_guest --target "$ARM64_TRIPLE" --test together "${@:4}" && return $status
}

test_arm64() { on_arm64 arm64 debug 512M "$@"; }

# With four times the memory, it has as many pages.
test_rt() { on_arm64 arm64-16k rt 2G "$@"; }

# One test fills the 4 GiB twice under lockdep, which on a busy host outlasts the usual timeout.
test_pi5() {
	prepare_arm64
	GUEST_BOOT='--arch arm64-16k --kernel rt --memory 4G --cpus 4 --append cma_global=2x32M --dts pi5.dts --timeout 1800' \
		test_guest --target "$ARM64_TRIPLE" --test pi5 "$@"
}

# Debian's configuration has no aids to testing, and no CMA_DEBUGFS, which one test works through.
test_distro() {
	SUITE_WITHOUT_AIDS=1 GUEST_BOOT='--kernel distro' test_guest "$@" -- \
		--skip cma_lends_pages_and_takes_them_back
}

test_long() { scripts/setup.sh --deb --distro --long && cargo_test --package long-tests "$@" -- --nocapture; }

# soak_on KERNEL CPUS SECONDS
soak_on() {
	[ $# -eq 3 ] || die "a soak takes no arguments; SOAK_SECONDS sets its length"
	SOAK_SECONDS=$3 GUEST_BOOT="--kernel $1 --cpus $2 --timeout $(($3 + 1200))" test_guest --test soak -- --nocapture
}

test_soak() { soak_on debug 2 "${SOAK_SECONDS:-1800}" "$@"; }

test_smp() { soak_on debug 8 "${SOAK_SECONDS:-600}" "$@"; }

test_kasan() { soak_on kasan 2 "${SOAK_SECONDS:-600}" "$@"; }

test_oracle() { SUITE_MACHINES=${SUITE_MACHINES:-300} GUEST_BOOT='--timeout 7200' test_guest --test oracle "$@"; }

# KUnit, the guest suites, a soak and Linux's own selftests. For arm64 our code is only compiled.
test_linux7() (
	local status=0
	[ $# -eq 0 ] || die "linux7 takes no arguments; for one suite use PAGEWRIGHT_SERIES=7 $0 guest --test SUITE"
	choose_series linux7 7
	scripts/setup.sh --tests || exit
	scripts/build-kernel.sh debug arm64 --objects || status=1
	test_kunit || status=1
	test_guest || status=1
	test_guest --test linux7 || status=1
	soak_on debug 2 "${SOAK_SECONDS:-600}" || status=1
	test_long --test selftests && exit $status
)
