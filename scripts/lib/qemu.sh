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
	local options=(-o Dir::Etc::sourcelist="$APT_STATE/sources.list" -o Dir::Etc::sourceparts=-)
	# The backports are on whichever mirror the machine uses.
	# shellcheck disable=SC2016
	apt-get indextargets --no-release-info --format '$(REPO_URI)' 'Release: bookworm' 'Component: main' | sort -u |
		sed 's|.*|deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] & bookworm-backports main|' >"$APT_STATE/sources.list"
	private_update "${options[@]}"
	private_apt "${options[@]}" download "${QEMU_PACKAGES[@]/%//bookworm-backports}" ||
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
