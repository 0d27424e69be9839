# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Adds Pagewright to a kernel configuration that was made without it, such as a distribution's.

# read_config FILE: prints it. Debian's are packed with xz, and /proc/config.gz with gzip.
read_config() {
	[[ -f $1 && -r $1 ]] || die "cannot read the kernel configuration $1"
	gzip -dcf <"$1" | xz -dcf | sed '1s/^\xef\xbb\xbf//; s/\r$//'
}

check_config() {
	local text
	text=$(read_config "$1" | tr -d '\0') || exit
	grep -q '^CONFIG_[A-Za-z0-9_]*=' <<<"$text" || die "$1 is not a kernel configuration: no line sets a CONFIG_ option"
}

# config_arch FILE: x86_64 or arm64. A defconfig does not say, and is taken to be for ARCH or this machine.
config_arch() {
	local arch
	arch=$(read_config "$1" | sed -n 's|^# Linux/\([a-z0-9_]*\) .* Kernel Configuration$|\1|p; s/^CONFIG_\(X86_32\|X86_64\|ARM\|ARM64\)=y$/\L\1/p' | tail -n 1)
	case ${arch:=${ARCH:-$(uname -m)}} in
	x86 | x86_64) echo x86_64 ;;
	arm64 | aarch64) echo arm64 ;;
	*) die "$1 is for $arch; Pagewright runs on x86_64 and arm64" ;;
	esac
}

# config_compiler FILE: gcc or llvm. It is COMPILER, or else the one that the configuration was made with.
config_compiler() {
	case ${COMPILER:-} in
	gcc | llvm) echo "$COMPILER" ;;
	'') if grep -qx CONFIG_CC_IS_CLANG=y <(read_config "$1"); then echo llvm; else echo gcc; fi ;;
	*) die "COMPILER=$COMPILER: expected gcc or llvm" ;;
	esac
}

# option FILE NAME: the option's value without quotes, or n.
option() { sed -n "s/^CONFIG_$2=\"\?\([^\"]*\)\"\?\$/\1/p" "$1" | tail -n 1 | grep '' || echo n; }

# unmet_dependencies TREE FILE NAME: those of the option's `depends on` lines that FILE does not satisfy.
unmet_dependencies() (
	local line test
	set +u
	# shellcheck disable=SC2034
	y=1 m=1
	eval "$(grep -E '^CONFIG_[A-Z0-9_]+=([ym]|[1-9][0-9]*)$' "$2")"
	find "$1/init/Kconfig" "$1/pagewright" -name Kconfig -exec cat {} + |
		sed -n "/^\(menu\)\?config $3\$/,/^\thelp/s/^\tdepends on //p" | while read -r line; do
		test=$(sed -E 's/\b[0-9]*[A-Z][A-Z0-9_]*\b/CONFIG_&/g' <<<"$line")
		((test)) || printf '\n  %s' "$line"
	done
)

# adapt_config TREE FROM TO: writes TO, and says what differs from FROM and at what cost. The caller
# defines `kbuild`, which runs make in TREE with the toolchain that will build the kernel.
adapt_config() {
	local tree=$1 from=$2 to=$3 given name file wanted=(RUST PAGEWRIGHT)
	given=$(read_config "$from")
	printf '%s\n' "$given" >"$to"
	kbuild -s rustavailable >&2 || die "Kbuild does not accept this Rust toolchain (see above), so Pagewright would be left out"

	settle() { kbuild -s KCONFIG_CONFIG="$to" olddefconfig 2>&1 | { grep -v ':warning: ' || true; } >&2; }
	set_option() { "$tree/scripts/config" --file "$to" "$@"; }
	# change NAME n|y COST
	change() {
		[ "$(option "$to" "$1")" != "$2" ] || return 0
		if [ "$2" = y ]; then set_option -e "$1"; else set_option -d "$1"; fi
		say "$1=$2: $3"
	}
	settle

	change RUST_INLINE_HELPERS n "Pagewright's crates cannot be linked with it. Linux's own Rust calls its C helpers instead of inlining them."
	[ "$(option "$to" GENDWARFKSYMS)" = y ] ||
		change MODVERSIONS n "Rust rules it out on 6.12, and on Linux 7 without GENDWARFKSYMS. A module from another build is no longer checked symbol by symbol, so rebuild yours for each kernel, as DKMS does."
	if [ "$(option "$to" RANDSTRUCT)" = y ]; then
		set_option -d RANDSTRUCT_FULL -d RANDSTRUCT_PERFORMANCE
		change RANDSTRUCT_NONE y "Rust rules out RANDSTRUCT. The kernel's structures have their usual layout, which an exploit can rely on."
	fi
	if [ "$(option "$to" LTO)" = y ] || [ "$(option "$to" PAHOLE_HAS_LANG_EXCLUDE)" = n ]; then
		! grep -qx CONFIG_DEBUG_INFO_BTF=y <<<"$given" ||
			say "DEBUG_INFO_BTF=n: with Rust it needs pahole 1.24 or later and no LTO. BPF programs that read the kernel's types will not load."
		set_option -d DEBUG_INFO_BTF
	fi

	# A distribution's configuration names keys that only its own builders have.
	for name in MODULE_SIG_KEY SYSTEM_TRUSTED_KEYS SYSTEM_REVOCATION_KEYS; do
		file=$(option "$to" $name)
		case $file in n | '' | certs/signing_key.pem | pkcs11:*) continue ;; esac
		! (cd "$tree" && [ -e "$file" ]) || continue
		set_option -u $name
		say "$name is back at its default: there is no $file. The kernel does not know those keys."
	done
	[ "$(option "$to" MODULE_SIG)" = n ] ||
		say "The kernel is unsigned and does not trust the distribution's modules. Under Secure Boot, sign it and enrol your key."

	change MEMCG y "Pagewright finds a page's group through it. It takes 8 bytes for each page of RAM."
	if ! grep -qx '# CONFIG_PAGEWRIGHT_CMA_GLOBAL is not set' <<<"$given"; then
		change CMA y "cma_global needs it. It takes no memory until an area is reserved at boot."
		change DMABUF_HEAPS y "cma_global hands out its buffers through it."
	fi
	for name in $(find "$tree/pagewright" -mindepth 2 -name Kconfig -exec sed -n 's/^config //p' {} + | sort); do
		grep -qx "# CONFIG_$name is not set" <<<"$given" || wanted+=("$name")
	done
	for name in "${wanted[@]}" PAGEWRIGHT_REQUIRED; do set_option -e "$name"; done
	name=$(option "$to" LOCALVERSION)
	[[ $name == *pagewright* ]] || set_option --set-str LOCALVERSION "$name-pagewright"
	settle

	for name in "${wanted[@]}"; do
		[ "$(option "$to" "$name")" = y ] ||
			die "Kconfig would leave out $name, because $from does not satisfy:$(unmet_dependencies "$tree" "$to" "$name")"
	done
	say "turned on: ${wanted[*]}. The release ends in $(option "$to" LOCALVERSION)."
}
