# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Makes Linux trees: a pristine one, and one with a series of patches/ applied and our folders laid over it.
# A file is rewritten only when its content changes, so Kbuild rebuilds no more than it must.

# What goes into a Linux tree as pagewright/.
OVERLAY=(Kbuild Kconfig rust drivers mm tests/kunit)

# Changes whenever our part of the kernel does. Host tests are no part of it.
overlay_id() {
	(cd "$ROOT" && find "patches/$PAGEWRIGHT_SERIES" include "${OVERLAY[@]}" -name tests -prune -o -type f ! -name Cargo.toml -print0 |
		LC_ALL=C sort -z | xargs -0 sha256sum) | digest
}

# Changes whenever the Linux source does.
source_id() {
	[ -e "$LINUX_SOURCE" ] || die "no Linux source at $LINUX_SOURCE; set $SOURCE_VARIABLE to a $LINUX_VERSION tarball or tree"
	find -H "$LINUX_SOURCE" -name .git -prune -o -type f -printf '%p %s %T@\n' | LC_ALL=C sort | digest
}

# series_of TREE ORIGIN: prints the series whose patches fit the tree. Errors name ORIGIN.
series_of() {
	local version
	version=$(awk '/^(VERSION|PATCHLEVEL|SUBLEVEL) =/ { printf "%s%s", dot, $3; dot = "." }' "$1/Makefile" 2>/dev/null) || true
	if [[ $version == 6.12.* && ${version##*.} -ge 118 ]]; then
		echo 6.12
	elif [[ $version == 7.3.* ]]; then
		echo 7
	else
		die "$2 is Linux ${version:-of no known version}; Pagewright needs a 6.12 after 6.12.117, or a 7.3." \
			"Debian's newest linux-source-6.12 is in its security suite"
	fi
}

unpack_linux() {
	local tree=$1 series
	rm -rf "$tree.partial"
	mkdir -p "$tree.partial"
	if [ -d "$LINUX_SOURCE" ]; then
		rsync -a --exclude=/.git "$LINUX_SOURCE/" "$tree.partial"
	else
		tar -xf "$LINUX_SOURCE" -C "$tree.partial" --strip-components=1 --no-same-owner ||
			die "cannot unpack $LINUX_SOURCE"
	fi
	series=$(series_of "$tree.partial" "$LINUX_SOURCE") || exit
	[ "$series" = "$PAGEWRIGHT_SERIES" ] || die "$LINUX_SOURCE is of the series $series, and $SOURCE_VARIABLE is for $PAGEWRIGHT_SERIES"
	[ ! -e "$tree.partial/.config" ] || make -s -C "$tree.partial" mrproper
	mv "$tree.partial" "$tree"
}

# Hard links are safe here: rsync replaces a file, and never writes into one.
link_tree() {
	rm -rf "$2.partial"
	cp -al "$1" "$2.partial"
	mv "$2.partial" "$2"
}

# patched_files PATCH...
patched_files() { sed -n 's|^+++ b/||p' "$@" | sort -u; }

# patch_files DIR ORIGIN OPTION PATCH...: OPTION is --forward or --reverse, and errors name ORIGIN.
patch_files() {
	local dir=$1 origin=$2 option=$3 patch output
	shift 3
	for patch; do
		output=$(patch -d "$dir" -p1 "$option" --forward --fuzz=0 --batch --no-backup-if-mismatch <"$patch" 2>&1) ||
			die "${patch#"$ROOT/"} does not apply to $origin:"$'\n'"$(grep -B1 -iE 'fail|find|revers|malformed' <<<"$output" || echo "$output")"
	done
}

# apply_patches PRISTINE TREE
apply_patches() {
	local pristine=$1 tree=$2 stage=$2.stage touched=$2.touched
	# Files that an earlier series touched are staged too, which restores them.
	touch "$touched"
	patched_files "$ROOT/patches/$PAGEWRIGHT_SERIES"/*.patch | sort -u -o "$touched" - "$touched"
	rm -rf "$stage"
	rsync -a --ignore-missing-args --files-from="$touched" "$pristine" "$stage/"
	patch_files "$stage" "$LINUX_SOURCE" --forward "$ROOT/patches/$PAGEWRIGHT_SERIES"/*.patch
	rsync -r --checksum "$stage/" "$tree"
	rm -rf "$stage"
}

# Our include/, and each policy's, join Linux's own.
lay_overlay() {
	local tree=$1 folder
	(cd "$ROOT" && rsync -rR --checksum --delete --delete-excluded --exclude=Cargo.toml --exclude='*/*/tests' --exclude='*/*/include' \
		"${OVERLAY[@]}" "$tree/pagewright/")
	for folder in "$ROOT"/include "$ROOT"/{drivers,mm}/*/include; do
		[ ! -d "$folder" ] || rsync -r --checksum "$folder/" "$tree/include"
	done
}
