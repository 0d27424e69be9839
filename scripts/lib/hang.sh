# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Has a guest that timed out put its tasks in its log, and shows them.
#
# An x86 guest is sent an NMI, which its command line turns into a panic that lists them. That needs
# no process and no lock, so it works however the kernel is stuck. QEMU's arm64 board has no NMI, so
# there the same word goes to a watchdog in guest-init.sh.

# The seconds that a guest has for this, before QEMU is ended.
GRACE=60

# connect_alarm DIR ARCH: adds to the caller's `qemu` and `boot_line` what sound_alarm needs.
connect_alarm() {
	mkfifo "$1"/{alarm.in,alarm.out,never}
	qemu+=(-chardev "pipe,id=alarm,path=$(qemu_escape "$1/alarm")")
	if [ "$2" = x86_64 ]; then
		qemu+=(-mon alarm)
		boot_line+=' unknown_nmi_panic'
	else
		qemu+=(-device "virtserialport,chardev=alarm,nr=3")
	fi
	# Any panic lists every task (0x01), and what each CPU was running (0x40).
	boot_line+=' panic_print=0x41'
}

# sound_alarm DIR SECONDS: makes DIR/timed-out after that time. It waits with `read`, because a
# `sleep` would outlive it, and repeats itself, because a guest that is still booting does not hear.
sound_alarm() {
	local tries
	exec 6<>"$1/never" 7<>"$1/alarm.in"
	read -rt "$2" -u 6 || touch "$1/timed-out"
	for ((tries = 0; tries < GRACE / 2; tries++)); do
		echo nmi >&7
		read -rt 2 -u 6 || true
	done
}

# The line of a log after which the tasks come.
LAST_WORDS='\] (Kernel panic|pagewright_guest: timed out)'

# show_tasks LOG: a line for each CPU and each task, with the functions on its stack, innermost first.
# The CPU that panicked is in the log more than once.
show_tasks() {
	LC_ALL=C sed -En "s/\r//; /$LAST_WORDS/,\$ s/^(\[[^]]*\])+ //p" "$1" | LC_ALL=C awk '
		function begin(title) { printf "%s  %s:", open ? "\n" : "The tasks, with the innermost function first:\n", title; open = 1 }
		/^CPU: .* Comm: / { sub(/ (Not tainted|Tainted:).*/, ""); if (!(again = seen[$2]++)) begin($0) }
		/^task:.* state:/ { again = 0; gsub(/ +/, " "); sub(/ stack:[0-9]+/, ""); sub(/ (tgid|flags):.*/, ""); begin($0) }
		open && !again && /^( |RIP: 0010:|pc : )[^ ?]+\+0x/ { sub(/^( |RIP: 0010:|pc : )/, ""); sub(/\+0x.*/, ""); printf " %s", $0 }
		END { if (open) print "" }'
}
