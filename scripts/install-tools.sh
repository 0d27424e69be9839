#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# usage: install-tools.sh PREFIX
# Builds pagectl and the libraries, and puts them under PREFIX with their headers, units and manual.
# If they will be moved from there, as into a package, RUNTIME_PREFIX says where to.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"

[ $# -eq 1 ] || die "usage: install-tools.sh PREFIX, such as /usr/local"
mkdir -p -- "$1"
prefix=$(realpath -- "$1") built=$ROOT/target/release
cd "$ROOT"
cargo build --quiet --release --locked --target-dir target

# put MODE FOLDER FILE...
put() { install -D -m "$1" -t "$prefix/$2" "${@:3}"; }

# generate FILE ARGUMENTS OF PAGECTL...
generate() { "$built/pagectl" "${@:2}" | install -D -m 644 /dev/stdin "$prefix/$1"; }

put 755 bin "$built/pagectl"
put 644 lib "$built"/{libcmt,libnightwatch}.so
put 644 lib/pkgconfig tools/libcmt/cmt.pc
put 644 lib/systemd/system tools/pagectl/systemd/*.{service,timer}
put 644 lib/udev/rules.d packaging/*.rules
mkdir -p "$prefix/lib/systemd/system-generators"
ln -sfn ../../../bin/pagectl "$prefix/lib/systemd/system-generators/pagectl-generator"
# A hook needs pagectl's full path, as it is on the machine that runs it.
hook=$(<tools/pagectl/oci/pagewright.json) bin=${RUNTIME_PREFIX:-$prefix}/bin/
bin=${bin//\\/\\\\}
install -D -m 644 /dev/stdin "$prefix/share/containers/oci/hooks.d/pagewright.json" <<<"${hook/\/usr\/bin\//"${bin//\"/\\\"}"}"
put 644 include tools/libcmt/include/cmt.h
put 644 include/linux include/uapi/linux/*.h
put 644 share/doc/pagewright README.md LICENSE
put 644 share/doc/pagewright/docs docs/*.md
put 644 share/doc/pagewright/docs/plots docs/plots/*.svg
generate share/man/man1/pagectl.1 man
generate share/bash-completion/completions/pagectl completions bash
generate share/zsh/vendor-completions/_pagectl completions zsh
generate share/fish/vendor_completions.d/pagectl.fish completions fish
