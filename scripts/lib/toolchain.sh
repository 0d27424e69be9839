# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Chooses the compilers and the Linux source. The environment overrides each choice.

BINDGEN_VERSION=0.72.1
BINDGEN_ROOT=$CACHE/bindgen-$BINDGEN_VERSION

# The name of this machine's Debian release, if it is one whose packages the scripts know.
DEBIAN=$(grep -qsx ID=debian /etc/os-release && sed -n 's/^VERSION_CODENAME=\(bookworm\|trixie\)$/\1/p' /etc/os-release) || true
is_debian() { [ -n "$DEBIAN" ]; }

# A rustup toolchain without rust-src may come first on PATH, so Debian's is named outright.
if [ -z "${PAGEWRIGHT_RUST_BIN:-}" ] && is_debian; then
	PAGEWRIGHT_RUST_BIN=/usr/bin
fi
if [ -n "${PAGEWRIGHT_RUST_BIN:-}" ]; then
	PATH=$PAGEWRIGHT_RUST_BIN:$PATH
fi
PATH=$BINDGEN_ROOT/bin:$PATH:/usr/sbin:/sbin

if [ -z "${LLVM:-}" ]; then
	if is_debian || command -v clang-19 >/dev/null; then LLVM=-19; else LLVM=1; fi
fi

# llvm_tool NAME: the command that Kbuild derives from $LLVM.
llvm_tool() {
	case $LLVM in
	-*) echo "$1$LLVM" ;;
	*/) echo "$LLVM$1" ;;
	*) echo "$1" ;;
	esac
}

# c_compiler gcc|llvm
c_compiler() { if [ "$1" = gcc ]; then echo "${CROSS_COMPILE:-}gcc"; else llvm_tool clang; fi; }

# llvm_for gcc|llvm: Kbuild's LLVM, which is empty for GCC.
llvm_for() { [ "$1" = gcc ] || echo "$LLVM"; }

# From the checkout's root.
cargo_test() { cargo test --release --locked --no-fail-fast --target-dir target "$@"; }

# For the C that crates compile. jemalloc takes minutes, so checkouts share the result.
if [ -z "${CC:-}${HOST_CC:-}" ] && [ -x /usr/lib/ccache/cc ]; then
	export HOST_CC=/usr/lib/ccache/cc
fi
export HOST_CFLAGS=${HOST_CFLAGS:--g0}

# choose_series NAME VALUE: sets the series of Linux, for the scripts that this one runs too. NAME is
# where the user gave it. LINUX_VERSION is the release whose source the series' patches fit, and
# SOURCE_VARIABLE is the variable that can name another source than Debian's.
choose_series() {
	case $2 in
	6.12) LINUX_VERSION=6.12 SOURCE_VARIABLE=PAGEWRIGHT_LINUX LINUX_SOURCE=/usr/src ;;
	7) LINUX_VERSION=7.3 SOURCE_VARIABLE=PAGEWRIGHT_LINUX_7 LINUX_SOURCE=$CACHE/linux-source-$LINUX_VERSION/usr/src ;;
	*) die "$1 $2: expected 6.12 or 7" ;;
	esac
	export PAGEWRIGHT_SERIES=$2 LINUX_SOURCE=${!SOURCE_VARIABLE:-$LINUX_SOURCE/linux-source-$LINUX_VERSION.tar.xz}
}
choose_series PAGEWRIGHT_SERIES "${PAGEWRIGHT_SERIES:-6.12}"
export PATH LLVM
