# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Paths and messages for every script. Messages go to standard error.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
CACHE=${PAGEWRIGHT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/pagewright}
export ROOT CACHE

say() { printf 'pagewright: %s\n' "$*" >&2; }

die() {
	say "error: $*"
	exit "${FAILURE_STATUS:-1}"
}

# phase TITLE COMMAND...: runs COMMAND and says how long it took.
phase() {
	local title=$1 start=$SECONDS
	shift
	say "$title ..."
	"$@" >&2
	say "$title: $((SECONDS - start)) s"
}

# lock_cache PART: holds the lock of that part of the cache until the calling shell exits.
lock_cache() {
	mkdir -p "$CACHE"
	exec 9>"$CACHE/$1.lock"
	flock -n 9 && return
	say "waiting for another build in $CACHE"
	flock 9
}

digest() { sha256sum | cut -c1-16; }

# Who packages say they are from.
export MAINTAINER=${DEBFULLNAME:-Pagewright} MAINTAINER_MAIL=${DEBEMAIL:-root@localhost}

# It rises with each commit.
package_version() {
	local commits
	commits=$(git -C "$ROOT" rev-list --count HEAD 2>/dev/null) || commits=0
	echo "$(sed -n 's/^version = "\(.*\)"$/\1/p' "$ROOT/Cargo.toml")-$commits"
}
