#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Builds a kernel unless the cache has it, and prints the path of its image, or with --deb those of
# its Debian packages. If the guest needs modules, they are in IMAGE.modules. --clippy lints our
# crates instead, and --objects compiles our folder alone. --doc and --crates print the build
# directory, having left there the crates' rustdoc, or what rust-analyzer needs to know of them.
#
# An image is stored under a digest of everything that went into it, so checkouts can share the
# cache and none of them can boot a stale kernel.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
. "$ROOT/scripts/lib/tree.sh"
. "$ROOT/scripts/lib/config.sh"

usage() { die "usage: build-kernel.sh release|debug|stock|rt|kasan|distro|--config=FILE [x86_64|arm64|arm64-16k] [--clippy|--objects|--doc|--crates|--deb]"; }

flavour=${1:-} target=x86_64 mode='' given='' compiler=llvm
for word in "${@:2}"; do
	case $word in
	x86_64 | arm64 | arm64-16k) target=$word ;;
	--clippy | --objects | --doc | --crates | --deb) mode=$word ;;
	*) usage ;;
	esac
done
case $flavour in
distro)
	[ "$target" = x86_64 ] || die "the distro kernel is for x86_64"
	"$ROOT/scripts/setup.sh" --deb --distro
	given=$("$ROOT/scripts/distro-config.sh")
	;;
--config=?*) given=${flavour#*=} ;;
esac
if [ -n "$given" ]; then
	check_config "$given"
	target=$(config_arch "$given")
	compiler=$(config_compiler "$given")
	# Each file name has a build directory for each compiler, so that an edit rebuilds only what it must.
	flavour=$compiler-$(printf %s "${given##*/}" | tr -c 'A-Za-z0-9.-' _)
fi
arch=${target%-16k}
case $target in
x86_64) fragments=(common x86_64) boot_image=arch/x86/boot/bzImage ;;
arm64) fragments=(common arm64) boot_image=arch/arm64/boot/Image ;;
arm64-16k) fragments=(common arm64 16k) boot_image=arch/arm64/boot/Image ;;
esac
case $target-$flavour in
x86_64-release | x86_64-debug | x86_64-stock) fragments+=(full) ;;
*) fragments+=(lean) ;;
esac
[ "$target-$flavour" != x86_64-debug ] || fragments+=(camera)
case $flavour in
stock) fragments+=(release) ;;
release | debug) fragments+=(pagewright "$flavour") ;;
rt | kasan) fragments+=(pagewright debug "$flavour") ;;
"$compiler"-*) [ -n "$given" ] || usage ;;
*) usage ;;
esac

[ "$PAGEWRIGHT_SERIES" = 6.12 ] || fragments+=("linux-$PAGEWRIGHT_SERIES")

# One line for each option. Where fragments disagree, the last one wins. A given configuration comes
# with a digest of the rules that adapt it.
requested_options() {
	local name
	if [ -n "$given" ]; then
		read_config "$given"
		digest <"$ROOT/scripts/lib/config.sh"
		return
	fi
	for name in "${fragments[@]}"; do cat "$ROOT/configs/$name.config"; done |
		tac | awk '/^(CONFIG_|# CONFIG_[A-Za-z0-9_]+ is not set)/ && match($0, /CONFIG_[A-Za-z0-9_]+/) && !seen[substr($0, RSTART, RLENGTH)]++' | tac
}

inputs_id() {
	{
		echo "$source"
		requested_options
		rustc --version
		bindgen --version
		"$(c_compiler "$compiler")" --version
		[ "$flavour" = stock ] || overlay_id
	} | digest
}

kbuild() {
	local cc
	cc=$(c_compiler "$compiler")
	if command -v ccache >/dev/null; then cc="ccache $cc"; fi
	# The caller's make flags and variables are not Kbuild's business.
	env -u MAKEFLAGS -u MAKELEVEL -u MFLAGS CCACHE_DIR="$CACHE/ccache" CCACHE_DEPEND=1 \
		KBUILD_BUILD_USER=pagewright KBUILD_BUILD_HOST=pagewright \
		make -C "$tree" O="$out" ARCH="$arch" LLVM="$(llvm_for "$compiler")" CC="$cc" -j"$(nproc)" "$@" 9>&-
}

merge_fragments() {
	local line dropped=()
	kbuild -s rustavailable || die "Kbuild does not accept this Rust toolchain (see above)"
	kbuild -s KCONFIG_CONFIG=.config.new tinyconfig >/dev/null
	requested_options >>"$out/.config.new"
	kbuild -s KCONFIG_CONFIG=.config.new olddefconfig 2>&1 | { grep -v 'warning: override' || true; }
	while read -r line; do
		case $line in
		CONFIG_*) grep -qxF "$line" "$out/.config.new" || dropped+=("$line") ;;
		*) ! grep -q "^$(cut -d' ' -f2 <<<"$line")=" "$out/.config.new" || dropped+=("$line") ;;
		esac
	done < <(requested_options)
	[ ${#dropped[@]} -eq 0 ] || die "Kconfig dropped these options:$(printf '\n  %s' "${dropped[@]}")"
}

configure() {
	rm -f "$out/requested"
	# Kconfig works on a copy, so that an unchanged result leaves .config's age alone.
	if [ -n "$given" ]; then adapt_config "$tree" "$given" "$out/.config.new"; else merge_fragments; fi
	cmp -s "$out/.config.new" "$out/.config" || cp "$out/.config.new" "$out/.config"
	echo "$config" >"$out/requested"
}

# Shows diagnostics, and a line for every hundred files.
# The log has everything. Progress stands in for Kbuild's own lines, and for pahole's remarks on Rust.
compile() {
	kbuild "$@" 2>&1 | tee "$out/build.log" | {
		local line files=0
		while IFS= read -r line; do
			if [[ $line =~ ^\ \ (CC|AS|RUSTC|CLIPPY)\  ]]; then
				((++files % 100)) || say "  $files files compiled, $SECONDS s"
			elif ! [[ $line =~ ^(\ \ [A-Z][A-Z0-9_]+\ |make|Kernel:|(die|tag|namespace)__) ]]; then
				printf '%s\n' "$line"
			fi
		done
	} || die "the $target $flavour kernel did not build; the log is $out/build.log"
}

# Leaves the packages of the kernel, and of its headers if modules can be built for it, in $out/packages.
package() {
	local version profiles=pkg.linux-upstream.nokerneldbg
	version=$(package_version)
	[ -n "$given" ] || profiles+=' pkg.linux-upstream.nokernelheaders'
	DEB_BUILD_PROFILES=$profiles compile bindeb-pkg KDEB_PKGVERSION="$version" DEBFULLNAME="$MAINTAINER" DEBEMAIL="$MAINTAINER_MAIL" \
		KDEB_CHANGELOG_DIST=unstable KDEB_COMPRESS=gzip DPKG_FLAGS=--no-check-builddeps
	rm -rf "$out/packages"
	mkdir "$out/packages"
	# Linux leaves them above the build directory.
	find "$base" -maxdepth 1 -regex ".*/linux-\(image\|headers\)-$(<"$out/include/config/kernel.release")_.*deb" -exec mv -t "$out/packages" {} +
	find "$base" -maxdepth 1 -name "linux-*_${version}_*" ! -name 'linux-image-*' ! -name 'linux-headers-*' -delete
}

# The guest boots what the package holds.
unpack_image() {
	local stage=$out/unpacked
	rm -rf "$stage"
	dpkg-deb -x "$out"/packages/linux-image-*.deb "$stage"
	(cd "$stage" && find lib | cpio --quiet -o -H newc -R 0:0) >"$image.modules"
	cp "$stage"/boot/vmlinuz-* "$image.partial"
}

source=$(source_id)
inputs=$(inputs_id)
image=$CACHE/images/$target-$flavour-$inputs
use_cached_image() {
	[ -z "$mode" ] && [ -f "$image" ] || return 0
	touch "$image"*
	echo "$image"
	exit
}
use_cached_image
lock_cache "$source-$target-$flavour"
inputs=$(inputs_id)
image=$CACHE/images/$target-$flavour-$inputs
use_cached_image

tree=$("$ROOT/scripts/linux-tree.sh" 9>&-)
base=${tree%/*}
out=$base/$target-$flavour
if [ "$flavour" != stock ]; then
	tree=$out-source
	[ -d "$tree" ] || link_tree "$base/pristine" "$tree"
	phase "Applying patches" apply_patches "$base/pristine" "$tree"
	lay_overlay "$tree"
fi

mkdir -p "$out" "$CACHE/images"
config=$({
	requested_options
	rustc --version
	[ "$flavour" = stock ] || find "$tree/pagewright" -name Kconfig -exec cat {} +
} | digest)
# Whoever asks for a package is told again what its configuration costs.
[ -z "$given" ] || [ "$mode" != --deb ] || rm -f "$out/requested"
[ "$(cat "$out/requested" 2>/dev/null)" = "$config" ] || phase "Configuring the $target $flavour kernel" configure

case $mode in
--clippy)
	phase "Linting the kernel crates" compile PAGEWRIGHT_CLIPPY=1 CLIPPY_DRIVER=clippy-driver pagewright/
	exit
	;;
--objects)
	phase "Compiling our folder for $target" compile pagewright/
	exit
	;;
--doc)
	rm -rf "$out/pagewright/doc"
	phase "Documenting the kernel crates" compile PAGEWRIGHT_DOC=y pagewright/
	echo "$out"
	exit
	;;
--crates)
	phase "Listing the kernel crates" compile PAGEWRIGHT_LIST=y pagewright/ rust-analyzer
	echo "$out"
	exit
	;;
esac
if [ -n "$given" ] || [ "$mode" = --deb ]; then
	phase "Building and packaging the $target $flavour kernel" package
else
	phase "Building the $target $flavour kernel" compile "${boot_image##*/}"
fi
if [ "$(inputs_id)" != "$inputs" ]; then
	say "the sources changed during the build"
	exec "$0" "$@" 9>&-
fi
if [ "$mode" = --deb ]; then
	printf '%s\n' "$out"/packages/*.deb
	exit
fi
if [ -n "$given" ]; then unpack_image; else cp "$out/$boot_image" "$image.partial"; fi
mv "$image.partial" "$image"
# Keep the 40 images that were booted last.
find "$CACHE/images" -type f ! -name '*.modules' -printf '%T@ %p\n' | sort -rn | tail -n +41 | cut -d' ' -f2- | sed 'p; s/$/.modules/' | xargs -r -d '\n' rm -f
echo "$image"
