# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Finds QEMU 10 or later. Older ones often run code that the kernel has just patched away when each CPU
# has a thread, and have another interface for plugins.
#
# Debian 12 has it only in its backports. Those packages are unpacked into the cache and never
# installed, and the libraries that they need come with Debian 12's own QEMU.

# shellcheck source=scripts/lib/apt.sh
. "$ROOT/scripts/lib/apt.sh"

QEMU_PACKAGES=(qemu-system-x86 qemu-system-arm qemu-system-common qemu-system-data seabios)
QEMU_ROOT=$CACHE/qemu-backports

is_qemu_10() { [[ $("$1" --version 2>/dev/null) =~ version\ ([0-9]+) ]] && ((BASH_REMATCH[1] >= 10)); }

fetch_qemu() {
	download_from bookworm-backports "${QEMU_PACKAGES[@]}" ||
		die "QEMU 10 could not be fetched from bookworm-backports; put one on PATH instead"
}

# find_qemu COMMAND: sets the array `emulator` to the words that run it.
# shellcheck disable=SC2034
find_qemu() {
	emulator=("$1")
	! is_qemu_10 "$1" || return 0
	[ "$DEBIAN" = bookworm ] || die "$1 must be QEMU 10 or later"
	unpack_once "$QEMU_ROOT" "Unpacking QEMU 10" fetch_qemu
	emulator=("$QEMU_ROOT/usr/bin/$1" -L "$QEMU_ROOT/usr/share/qemu" -L "$QEMU_ROOT/usr/share/seabios" -L /usr/share/qemu)
}

# Prints the boot parameters, after a space, that tell an emulated x86 guest the rate of its TSC.
# Left to itself, Linux times the TSC against the PIT, and if the host preempts it meanwhile, its clock
# runs many times too fast. On an x86 host the TSC is the host's, whose BogoMIPS are twice its MHz.
# Without lpj, which is for 250 ticks a second, each further CPU spends seconds on timing its delay loop.
tsc_parameter() {
	[ "$(uname -m)" != x86_64 ] || LC_ALL=C awk '/^bogomips/ { printf " tsc_early_khz=%.0f lpj=%.0f", $3 * 500, $3 * 2000; exit }' /proc/cpuinfo
}
