# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# CORES is how many CPUs the tests' guests may have between them. On a busy host QEMU can run code that
# the kernel has just patched away, so none of them is to wait for a core.

# nproc knows nothing of a container's quota.
host_cores() {
	local cores quota period cpu=/sys/fs/cgroup/cpu
	cores=$(nproc)
	read -r quota period < <(cat "$cpu.max" "$cpu"/cpu.cfs_{quota,period}_us 2>/dev/null | xargs)
	[[ ! $quota =~ ^[0-9]+$ ]] || ((quota / period >= cores)) || cores=$((quota > period ? quota / period : 1))
	echo "$cores"
}

CORES=${PAGEWRIGHT_CORES:-$(host_cores)}
[[ $CORES =~ ^[1-9][0-9]{0,3}$ ]] || die "PAGEWRIGHT_CORES=$CORES: expected a number of cores, from 1"
