#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# usage: deb.sh [DIR]
# Makes Debian packages of a kernel and of the tools, in DIR or target/deb. The kernel is the release
# kernel, or has the configuration that CONFIG in the environment names.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
. "$ROOT/scripts/lib/config.sh"

kernel=release
if [ -n "${CONFIG:-}" ]; then
	check_config "$CONFIG"
	arch=$(config_arch "$CONFIG")
	[ "$arch" = "$(uname -m | sed s/aarch64/arm64/)" ] ||
		die "$CONFIG is for $arch, and the tools would be for this machine. Build there, or use make install-tree"
	kernel=--config=$CONFIG
fi
"$ROOT/scripts/setup.sh" --deb
to=${1:-$ROOT/target/deb}
mkdir -p -- "$to"
packages=$("$ROOT/scripts/build-kernel.sh" "$kernel" --deb)
xargs -d '\n' cp -t "$to" <<<"$packages"

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
umask 022
chmod 755 "$stage"
RUNTIME_PREFIX=/usr "$ROOT/scripts/install-tools.sh" "$stage/usr"
strip --strip-unneeded "$stage"/usr/bin/* "$stage"/usr/lib/*.so
install -D -m 755 -t "$stage/DEBIAN" "$ROOT"/packaging/{postinst,prerm,postrm}
install -m 644 -t "$stage/DEBIAN" "$ROOT/packaging/triggers"
{
	printf '%s: %s\n' Package pagewright-tools Version "$(package_version)" Maintainer "$MAINTAINER <$MAINTAINER_MAIL>" \
		Architecture "$(dpkg --print-architecture)" Installed-Size "$(du -sk "$stage" | cut -f1)" \
		Depends "libc6 (>= $(getconf GNU_LIBC_VERSION | cut -d' ' -f2)), libgcc-s1, init-system-helpers"
	cat "$ROOT/packaging/control"
} >"$stage/DEBIAN/control"
dpkg-deb --root-owner-group --build "$stage" "$to" >&2
ls "$to"/*_"$(package_version)"_*.deb
