#!/bin/busybox sh
# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=dash
# The guest's first process. Its root is the host's or a directory there, read-only, under a writable
# layer in memory.
# write_initrd (lib/guest.sh) provides /settings.
set -e
checkout='' workdir='' root='' tools='' has_share='' has_rig='' arch=''
/bin/busybox mount -t proc proc /proc
/bin/busybox --install -s /bin
export PATH=/bin
# shellcheck disable=SC1091
. /settings

nine_p() { mount -t 9p -o "trans=virtio,version=9p2000.L,msize=262144$3" "$1" "$2"; }

mount -t devtmpfs dev /dev
# The kernel asks for the file systems' modules by itself.
if [ -d /lib/modules ]; then
	mkdir /sbin
	ln -s /bin/modprobe /sbin
	depmod
	modprobe -a virtio_blk 9pnet_virtio zram
	modprobe brd rd_nr=2 rd_size=262144
fi
mkdir /host /layer /control /guest
nine_p host /host ,ro,cache=loose
nine_p control /control
mount -t tmpfs layer /layer
mkdir /layer/upper /layer/work
mount -t overlay -o "lowerdir=/host$root,upperdir=/layer/upper,workdir=/layer/work" root /guest

cd /guest
mount -t proc proc proc
mount -t sysfs sys sys
mount -t debugfs debugfs sys/kernel/debug
for cpu in sys/devices/system/cpu/cpu[0-9]*/online; do
	[ ! -e "$cpu" ] || echo 1 >"$cpu"
done
[ ! -d sys/kernel/tracing ] || mount -t tracefs tracefs sys/kernel/tracing
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t devtmpfs dev dev
mkdir -p dev/pts dev/shm mnt/share usr/local/bin
mount -t devpts devpts dev/pts
for dir in tmp run dev/shm; do mount -t tmpfs tmpfs "$dir"; done
ln -s /proc/self/fd dev/fd
ln -s fd/0 dev/stdin
ln -s fd/1 dev/stdout
ln -s fd/2 dev/stderr
[ -z "$has_share" ] || nine_p share mnt/share
if [ ! -d ".$checkout" ]; then
	mkdir -p ".$checkout"
	mount --bind "/host$checkout" ".$checkout"
fi
[ -d ".$workdir" ] || workdir=/
for library in ".$tools"/lib*.so; do
	[ ! -f "$library" ] || ln -sf "${library#.}" usr/lib/
done

# The root is moved as well as entered: user namespaces are refused inside a mere chroot.
run_command() {
	[ -z "$has_rig" ] || set -- memrig exec "$@"
	# shellcheck disable=SC2016
	exec env -i HOME=/root LANG=C.UTF-8 TERM=xterm \
		PATH="$tools:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin" \
		/bin/busybox unshare -m /bin/busybox sh -c \
		'cd /guest && /bin/busybox mount --move . / && exec /bin/busybox chroot . /bin/sh -c "$0" sh "$@"' \
		'cd "$1" && shift && exec "$@"' "$workdir" "$@"
}

# Copies the host's standard input as it arrives.
follow_stdin() {
	until [ -e /control/stdin.done ]; do
		cat
		sleep 0.2
	done
	cat
}

# The device of a virtio port, once the host has announced it.
port() {
	until ls /dev/vport*p"$1" >/dev/null 2>&1; do sleep 0.02; done
	echo /dev/vport*p"$1"
}

# Logs every task as a panic would, once the host says that time is up (lib/hang.sh). From then on it
# starts no process, since fork may be what hangs. A kernel without STACKTRACE gives one function.
watchdog() {
	echo -1000 >/proc/self/oom_score_adj
	read -r _ <"$(port 3)" || return
	echo '<0>pagewright_guest: timed out' >/dev/kmsg
	for task in /proc/[0-9]*/task/*; do
		while read -r key value; do
			case $key in
			Name:) name=$value ;;
			State:) state=${value%% *} && break ;;
			esac
		done <"$task/status" || continue
		echo "<0>task:$name state:$state pid:${task##*/}" >/dev/kmsg
		if [ -e "$task/stack" ]; then
			while read -r _ frame; do echo "<0> $frame" >/dev/kmsg; done <"$task/stack"
		else
			read -r frame <"$task/wchan"
			echo "<0> $frame+0x0" >/dev/kmsg
		fi
	done
	exec reboot -nf
}

set +e
cd /
if [ "$arch" != x86_64 ]; then watchdog 2>/dev/null & fi
if [ -e /control/terminal ]; then
	(run_command setsid -cw bash -i) <>/dev/hvc0 >&0 2>&0
	status=$?
else
	[ $# -gt 0 ] || set -- sh
	# Pipes, because a port cannot be opened twice and programs do open /dev/stdout.
	mkfifo /0 /1 /2
	cat /1 >"$(port 1)" &
	out=$!
	cat /2 >"$(port 2)" &
	err=$!
	input=/dev/null
	if [ -e /control/stdin ]; then
		input=/0
		follow_stdin </control/stdin >/0 &
	fi
	# In the foreground: a background job would start with SIGINT and SIGQUIT ignored.
	(run_command "$@" <$input >/1 2>/2)
	status=$?
	# What the command left running would keep the pipes open.
	while [ -e /proc/$out ] || [ -e /proc/$err ]; do
		for process in /proc/[0-9]*; do
			case ${process#/proc/} in
			1 | "$out" | "$err") ;;
			*) kill -9 "${process#/proc/}" 2>/dev/null ;;
			esac
		done
		sleep 0.02
	done
fi

# Bad page, oops and warning, even if the command silenced the console.
if [ $(($(cat /proc/sys/kernel/tainted) & 0x2a0)) -ne 0 ]; then
	echo '<0>pagewright_guest: tainted' >/dev/kmsg
fi
sync
echo $status >/control/status
reboot -f
