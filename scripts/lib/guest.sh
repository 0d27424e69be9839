# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# What qemu-run.sh puts into a guest, and how it judges the guest's log.

# shellcheck source=scripts/lib/hang.sh
. "$ROOT/scripts/lib/hang.sh"

qemu_escape() { printf '%s' "${1//,/,,}"; }

# virtfs TAG DIR
virtfs() { printf 'local,mount_tag=%s,security_model=none,multidevs=remap,path=%s' "$1" "$(qemu_escape "$2")"; }

# Quotes each argument for a POSIX shell.
sh_quote() {
	local word
	for word; do printf "'%s' " "${word//\'/\'\\\'\'}"; done
}

# sh_assign NAME VALUE...: prints assignments for a POSIX shell.
sh_assign() {
	while [ $# -gt 0 ]; do
		echo "$1=$(sh_quote "$2")"
		shift 2
	done
}

# write_initrd DIR BUSYBOX ASSIGNMENTS COMMAND...: writes DIR/initrd.
write_initrd() {
	local dir=$1 busybox=$2 assignments=$3 stage=$1/stage
	shift 3
	mkdir -p "$stage"/{bin,dev,proc}
	cp "$busybox" "$stage/bin/busybox"
	cp "$ROOT/scripts/guest-init.sh" "$stage/init"
	printf '%s\nset -- %s\n' "$assignments" "$(sh_quote "$@")" >"$stage/settings"
	(cd "$stage" && find . | cpio --quiet -o -H newc -R 0:0) >"$dir/initrd"
}

KERNEL_REPORT='\] (BUG:|WARNING:|Oops|kernel BUG at|Kernel panic|rust_kernel: panicked|INFO: task .* blocked|rcu: INFO: .*stall|pagewright_guest: tainted)'

# guest_failed LOG REASON
guest_failed() {
	local before
	before=$(LC_ALL=C sed -E "/$LAST_WORDS/q" "$1" | tr -d '\0')
	if grep -qaE "$KERNEL_REPORT" <(head -n -1 <<<"$before"); then
		grep -aE -m1 -B3 -A60 "$KERNEL_REPORT" <<<"$before" >&2
		echo ... >&2
	fi
	tail -n 25 <<<"$before" >&2
	show_tasks "$1" >&2
	die "$2; the log is $1"
}

check_guest_log() {
	! grep -qaE "$KERNEL_REPORT" "$1" || guest_failed "$1" "the kernel logged a BUG, WARN or lockdep report"
}
