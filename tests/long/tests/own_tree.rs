// SPDX-License-Identifier: GPL-2.0-only
//! `make install-tree` on a real Linux tree, under defconfig and Debian's configuration, and `cargo install`.

use system_tests::host_shell;

/// Defines `build POLICY...`, which compiles our folder and the files that the patches touch, and
/// then prints those of our symbols that they use and do not define. Kbuild compiles any object
/// that it is asked for, so `configured` leaves out those whose own option is off.
const PRELUDE: &str = r#"
    . scripts/lib/common.sh; . scripts/lib/toolchain.sh; . scripts/lib/tree.sh
    tree=$1/linux
    cp -al "$(scripts/linux-tree.sh)" "$tree" 2>/dev/null || cp -a "$(scripts/linux-tree.sh)/." "$tree"
    make -s install-tree KDIR="$tree"
    make -s install-tree KDIR="$tree"
    mapfile -t objects < <(patched_files "patches/$PAGEWRIGHT_SERIES"/*.patch | sed -n 's/\.c$/.o/p')
    kbuild() { env -u MAKEFLAGS make -s -C "$tree" O="$tree/out" LLVM="$LLVM" -j"$(nproc)" "$@" >&2; }
    option() { "$tree/scripts/config" --file "$tree/out/.config" "$@"; }
    kbuild defconfig
    option -e RUST -e MEMCG -e USERFAULTFD -e KSM
    configured() {
        local needs
        needs=$(sed -n 's/.*-$(\(CONFIG_[A-Z0-9_]*\)).*\s'"${1##*/}"'.*/\1/p' "$tree/${1%/*}/Makefile")
        [ -z "$needs" ] || grep -qx "$needs=y" "$tree/out/.config"
    }
    build() {
        local name
        wanted=()
        for name in "" _PALLOC _COLORMAP _FALLBACK _WBUDDY _CMA_GLOBAL; do option -d "PAGEWRIGHT$name"; done
        for name; do option -e "$name"; done
        kbuild olddefconfig
        for name; do grep -qx "CONFIG_$name=y" "$tree/out/.config"; done
        for name in "${objects[@]}"; do ! configured "$name" || wanted+=("$name"); done
        kbuild "${wanted[@]}" ${1:+pagewright/}
        (cd "$tree/out" && "$(llvm_tool llvm-nm)" "${wanted[@]}" ${1:+pagewright/built-in.a}) |
            awk '$NF ~ /pagewright|colormap|^_*fallback_|wbuddy|cma_global|palloc/ { if ($1 == "U") used[$2]; else made[$NF] }
                END { for (name in used) if (!(name in made)) print "undefined", name; print "built", length(made) ? "ours" : "linux" }'
    }"#;

#[test]
fn defconfig_compiles_with_all_off_and_with_each_policy_alone() {
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    // The last two builds have every patched file in them, with the hooks and without.
    let builds = r#"
        build
        for policy in PALLOC FALLBACK WBUDDY COLORMAP; do build PAGEWRIGHT PAGEWRIGHT_$policy; done
        build PAGEWRIGHT PAGEWRIGHT_CMA_GLOBAL CMA DMABUF_HEAPS TRANSPARENT_HUGEPAGE
        build PAGEWRIGHT PAGEWRIGHT_CMA_GLOBAL DMA_CMA
        build
        diff <(printf '%s\n' "${objects[@]}") <(printf '%s\n' "${wanted[@]}") >&2"#;
    let text = host_shell(&[PRELUDE, builds].concat(), scratch.path());
    assert_eq!(text, format!("built linux\n{}built linux\n", "built ours\n".repeat(6)));
}

/// Defines `install_with FILE`, for a new tree.
const WITH_CONFIG: &str = r#"
    tree=$1/linux debians=/usr/src/linux-config-6.12/config.amd64_none_amd64.xz
    cp -al "$(scripts/linux-tree.sh)" "$tree" 2>/dev/null || cp -a "$(scripts/linux-tree.sh)/." "$tree"
    install_with() { make -s install-tree KDIR="$tree" CONFIG="$1"; }"#;

/// The whole kernel would take most of a day, so the command that is printed builds only our folder.
#[test]
fn debians_configuration_is_adapted_and_compiles_with_gcc_and_llvm() {
    for (compiler, option) in [("gcc", "CC_IS_GCC"), ("llvm", "CC_IS_CLANG")] {
        let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let script = format!(
            r#"{WITH_CONFIG}
            command=$(COMPILER={compiler} install_with "$debians" 2>"$1/said") || {{ cat "$1/said" >&2; false; }}
            eval "env -u MAKEFLAGS ${{command% bindeb-pkg}} -s pagewright/" >&2
            cat "$1/said" "$tree/.config"; ls "$tree/pagewright/built-in.a""#
        );
        let text = host_shell(&script, scratch.path());
        for part in [
            "MODVERSIONS=n: ",
            "Secure Boot",
            "\nCONFIG_PAGEWRIGHT_CMA_GLOBAL=y\n",
            &format!("\nCONFIG_{option}=y\n"),
        ] {
            assert!(text.contains(part), "{compiler}: {part}");
        }
    }
}

/// It has Rust on already, so little has to change.
#[test]
fn debians_configuration_of_linux_7_compiles_with_gcc() {
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let script = format!(
        r#"export PAGEWRIGHT_SERIES=7; scripts/setup.sh
        {WITH_CONFIG}
        . scripts/lib/common.sh; . scripts/lib/toolchain.sh; . scripts/lib/apt.sh
        fetch() {{ download_from trixie-backports "linux-config-$LINUX_VERSION"; }}
        unpack_once "$1/debian" "Fetching Debian's configuration" fetch
        debians=$1/debian/usr/src/linux-config-$LINUX_VERSION/config.amd64_none_amd64.xz
        command=$(unset PAGEWRIGHT_SERIES; COMPILER=gcc install_with "$debians")
        eval "env -u MAKEFLAGS ${{command% bindeb-pkg}} -s pagewright/ mm/page_alloc.o" >&2
        cat "$tree/.config"; ls "$tree/pagewright/built-in.a""#
    );
    let text = host_shell(&script, scratch.path());
    for part in ["Linux/x86_64 7.", "\nCONFIG_PAGEWRIGHT_CMA_GLOBAL=y\n", "\nCONFIG_CC_IS_GCC=y\n"]
    {
        assert!(text.contains(part), "{part}");
    }
}

#[test]
fn a_configuration_that_would_leave_pagewright_out_fails_with_the_cause() {
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let script = r#"
        xz -dc "$debians" | sed 's/^CONFIG_SYSFS=y/# CONFIG_SYSFS is not set/; s/=m$/=n/' >"$1/no-sysfs"
        ! install_with "$1/no-sysfs" 2>&1
        test ! -e "$tree/.config"
        install_with "$debians" >/dev/null 2>&1
        "$tree/scripts/config" --file "$tree/.config" -e MODVERSIONS
        ! env -u MAKEFLAGS scripts/with-toolchain.sh make -s -C "$tree" LLVM= olddefconfig prepare 2>&1"#;
    let text = host_shell(&[WITH_CONFIG, script].concat(), scratch.path());
    for cause in ["would leave out PAGEWRIGHT", "SYSFS", "Kconfig has left Pagewright out"] {
        assert!(text.contains(cause), "{text}");
    }
}

/// This installs what was last committed, with rustup's cargo: Debian 12's cannot clone.
#[test]
fn cargo_installs_pagectl_from_git() {
    let scratch = tempfile::tempdir().unwrap();
    let script = r#"
        PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
        cargo install --quiet --locked --root "$1" --git "file://$PWD" pagectl
        "$1/bin/pagectl" map check xeon-w3530"#;
    assert!(host_shell(script, scratch.path()).contains("KiB pages: 16\n"));
}
