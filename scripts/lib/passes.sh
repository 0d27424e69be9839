# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The record of which kinds of test have passed. A pass is an empty file in the cache, named by a
# digest of the kind's inputs, so it stands for just as long as they do.

# shellcheck source=scripts/lib/tree.sh
. "$ROOT/scripts/lib/tree.sh"

# checkout_id KIND: every file counts, unless it is listed here as one that the kind cannot depend on.
# No test reads the documentation, but some install it, so its names count.
checkout_id() {
	local path unused=(.git target rust-project.json) prune=()
	case $1 in
	host | kunit) unused+=(tests/{guest,system,long}/tests) ;;
	guest | arm64 | rt | pi5 | distro | soak | smp | kasan | oracle) unused+=(tests/{system,long}/tests) ;;
	system) unused+=(tests/{guest,long}/tests) ;;
	long) unused+=(tests/{guest,system}/tests) ;;
	linux7) unused+=(tests/system/tests) ;;
	esac
	[[ $1 == linux7 || $PAGEWRIGHT_SERIES == 7 ]] || unused+=(patches/7)
	for path in "${unused[@]}"; do prune+=(-path "./$path" -prune -o); done
	(
		cd "$ROOT" || exit
		find . "${prune[@]}" -xtype f \( -name '*.md' -o -path './docs/*' \) -print -o -xtype f -exec sha256sum {} +
	) | LC_ALL=C sort | digest
}

# machine_id KIND: Linux's source, the compilers, the programs that guests run and the variables that
# change a run. What only the slow kinds install is left out, or they would undo the passes before them.
machine_id() (
	local name
	[ "$1" != linux7 ] || choose_series linux7 7
	{
		echo "$PAGEWRIGHT_SERIES"
		source_id
		rustc --version
		bindgen --version
		"$(c_compiler llvm)" --version
		qemu-system-x86_64 --version
		awk '$1 == "build" || $1 == "tests" { print $2 }' "$ROOT/scripts/packages.txt" | xargs dpkg-query -W
		for name in GUEST_BOOT PAGEWRIGHT_ACCEL RUSTFLAGS "${!SOAK_@}" "${!SUITE_@}"; do echo "$name=${!name:-}"; done
	} 2>/dev/null | digest
)

# pass_file KIND: exists if the kind has passed with today's inputs.
pass_file() { echo "$CACHE/passed/$1-$(checkout_id "$1")-$(machine_id "$1")"; }
