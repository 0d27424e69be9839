#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only
# Prints what the installed machine looks like, for comparison with /expected.
set -eu

# The bins of a service's stack and heap under 12;13;19;20, from pagemap and without pagectl.
bins_of() {
	local pid range rest entry
	pid=$(systemctl show --value -p MainPID "$1")
	grep -E '\[(stack|heap)\]' "/proc/$pid/maps" | while read -r range rest; do
		dd if="/proc/$pid/pagemap" bs=8 skip=$((0x${range%-*} / 4096)) status=none \
			count=$(((0x${range#*-} - 0x${range%-*}) / 4096)) | od -An -v -tx8 -w8
	done | while read -r entry; do
		((0x$entry >= 0)) || echo $((0x$entry & 3 | 0x$entry >> 5 & 12))
	done | sort -nu | xargs
}

show() {
	echo "$1: control in $(bins_of control | sed 's/^[0-3]\( [0-3]\)*$/0-3/'), camera in $(bins_of camera | sed 's/^[89]\( 9\)*$/8-9/')," \
		"the root has $(cat /sys/fs/cgroup/palloc.bins.effective)"
}

systemctl is-active pagectl-apply pagectl-wear | xargs
cat /sys/fs/cgroup/palloc.fallback
show boot
pagectl verify /rt.slice >/run/verdict || cat /run/verdict
systemctl daemon-reload
systemctl set-property --runtime camera.service MemoryMax=100M CPUWeight=50
systemctl daemon-reexec
show reload
systemctl restart camera control
show restart
systemctl stop rt.slice
echo "stop: the root has $(cat /sys/fs/cgroup/palloc.bins.effective)"

count=$(dd if=/sys/kernel/mm/palloc/wear/counts bs=4 skip=$((0x10000)) count=1 status=none | od -An -tu4)
if ((count >= 100000)); then echo 'frame 0x10000 is worn'; else echo 'frame 0x10000 is young'; fi
echo '0x10000000 100000' >/sys/kernel/mm/palloc/wear/samples
LD_PRELOAD=libnightwatch.so sort <<<'libnightwatch loads'
ldconfig -p | grep -o 'libcmt.so ' | xargs
echo 'done'
