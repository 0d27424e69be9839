# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Debian packages that are unpacked into the cache and never installed. apt keeps its state apart
# meanwhile, so the machine's own sources and lists stay as they are.

# unpack_once DIR TITLE FETCH: unless DIR exists, runs FETCH and unpacks there what that has left in
# its working directory. FETCH uses private_apt, whose state is in the directory above.
unpack_once() { [ -d "$1" ] || (unpack_packages "$@"); }

unpack_packages() {
	local dir=$1 package
	lock_cache "${dir##*/}"
	[ ! -d "$dir" ] || exit 0
	APT_STATE=$dir.apt
	rm -rf "$dir.partial" "$APT_STATE"
	mkdir -p "$APT_STATE"/{lists,archives}/partial "$dir.partial"
	cd "$APT_STATE/archives" || exit
	phase "$2" "$3"
	for package in ./*.deb; do dpkg-deb -x "$package" "$dir.partial" || exit; done
	rm -rf "$APT_STATE"
	mv "$dir.partial" "$dir"
}

private_apt() { apt-get -qq -o APT::Sandbox::User="$(id -un)" -o Dir::State="$APT_STATE" -o Dir::Cache="$APT_STATE" "$@"; }

# download_from SUITE PACKAGE...: from that suite of Debian, on whichever mirror the machine uses.
download_from() {
	local suite=$1 options=(-o Dir::Etc::sourcelist="$APT_STATE/sources.list" -o Dir::Etc::sourceparts=-)
	shift
	# shellcheck disable=SC2016
	apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $DEBIAN" 'Component: main' | sort -u |
		sed "s|.*|deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] & $suite main|" >"$APT_STATE/sources.list"
	private_update "${options[@]}"
	private_apt "${options[@]}" download "${@/%//$suite}"
}

# private_update [OPTION...]
# shellcheck disable=SC2120
private_update() { private_apt "$@" update || say "some package lists could not be fetched"; }
