#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0-only
# Builds what is stale, boots it under QEMU and runs a command in the guest.
set -euo pipefail
FAILURE_STATUS=255
# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/lib/common.sh"
. "$ROOT/scripts/lib/toolchain.sh"
. "$ROOT/scripts/lib/guest.sh"
. "$ROOT/scripts/lib/qemu.sh"

usage() {
	cat <<'END'
usage: qemu-run.sh [options] [-- COMMAND...]

Runs COMMAND as root in a guest, or a shell without one. Standard output and the exit status are
the command's; the status is 255 if the guest dies, times out or logs a kernel report.

  --kernel NAME                  release (default), debug, stock, rt, kasan or distro
  --linux 6.12|7                 the series of Linux; default 6.12
  --arch x86_64|arm64|arm64-16k  default x86_64; the last has 16 KiB pages
  --memory SIZE                  default 1G
  --cpus N                       default 2
  --nodes N                      split memory and CPUs evenly among N NUMA nodes
  --dimm SIZE                    more memory, offline at boot, on a further node without CPUs (x86_64)
  --disk SIZE                    a blank scratch disk, /dev/vda and onwards (repeatable)
  --timeout SECONDS              default 600 with a command; 0 is no limit. Then its tasks are shown
  --append ARGS                  more kernel command line (repeatable)
  --dts FILE                     device-tree source to add to the board's (arm64)
  --qemu-arg ARG                 one more QEMU argument (repeatable)
  --share DIR                    DIR, writable, at /mnt/share
  --icount                       one CPU, whose cycle counter counts instructions
  --ram-file PATH                guest RAM is that file, kept after exit
  --rig REPORT.json              run under memrig, the model of cache and DRAM (docs/memrig.md)
  --rig-option KEY=VALUE         one of memrig's options, such as preset=nightwatch (repeatable)
  --build-only                   build what is stale, and boot nothing
END
}

kernel=release arch=x86_64 memory=1G cpus=2 nodes=1 timeout='' append='' share='' icount='' ram_file=''
dimm='' dts='' rig='' rig_options='' build_only='' disks=() extra=()
while [ $# -gt 0 ]; do
	option=$1
	shift
	case $option in
	--) break ;;
	-h | --help) usage && exit ;;
	--icount) icount=1 && continue ;;
	--build-only) build_only=1 && continue ;;
	--kernel | --linux | --arch | --memory | --cpus | --nodes | --dimm | --disk | --timeout | --append | --dts | --qemu-arg | --share | --ram-file | --rig | --rig-option)
		[ $# -gt 0 ] || die "$option needs a value"
		;;
	*) die "unknown option $option; the command goes after --, and --help lists the options" ;;
	esac
	case $option in
	--kernel) kernel=$1 ;;
	--linux) choose_series --linux "$1" ;;
	--arch) arch=$1 ;;
	--memory) memory=$1 ;;
	--cpus) cpus=$1 ;;
	--nodes) nodes=$1 ;;
	--dimm) dimm=$1 ;;
	--disk) disks+=("$1") ;;
	--timeout) timeout=$1 ;;
	--append) append+=" $1" ;;
	--dts) dts=$1 ;;
	--qemu-arg) extra+=("$1") ;;
	--share) share=$1 ;;
	--ram-file) ram_file=$1 ;;
	--rig) rig=${1:-.} ;;
	--rig-option) rig_options+=,$(qemu_escape "$1") ;;
	esac
	shift
done

# mebibytes OPTION SIZE
mebibytes() {
	[[ $2 =~ ^([1-9][0-9]{0,6})([MmGg]?)$ ]] || die "$1 $2: expected a size such as 512M or 2G"
	case ${BASH_REMATCH[2]} in
	[Gg]) echo $((BASH_REMATCH[1] * 1024)) ;;
	*) echo "${BASH_REMATCH[1]}" ;;
	esac
}

[[ $kernel =~ ^(release|debug|stock|rt|kasan|distro)$ ]] || die "--kernel $kernel: expected release, debug, stock, rt, kasan or distro"
[[ $arch =~ ^(x86_64|arm64|arm64-16k)$ ]] || die "--arch $arch: expected x86_64, arm64 or arm64-16k"
[ -z "$rig" ] || [ "$arch" = x86_64 ] || die "--rig needs --arch x86_64"
[[ $cpus =~ ^([1-9]|1[0-6])$ ]] || die "--cpus $cpus: expected a number from 1 to 16"
[[ $nodes =~ ^[1-8]$ ]] || die "--nodes $nodes: expected a number from 1 to 8"
[[ $timeout =~ ^[0-9]*$ ]] || die "--timeout $timeout: expected whole seconds"
[ -z "$dts" ] || { [ -f "$dts" ] && [ "$arch" != x86_64 ]; } || die "--dts $dts: expected a file, and an arm64 guest"
[ -z "$share" ] || [ -d "$share" ] || die "--share $share: not a directory"
[ -z "$ram_file" ] || [ -d "$(dirname "$ram_file")" ] || die "--ram-file $ram_file: no such directory"
[ -z "$rig" ] || { [ -d "$(dirname "$rig")" ] && [ ! -d "$rig" ]; } || die "--rig $rig: expected a file in an existing directory"
[ -z "$rig_options" ] || [ -n "$rig" ] || die "--rig-option needs --rig"
memory=$(mebibytes --memory "$memory")
[ -z "$dimm" ] || dimm=$(mebibytes --dimm "$dimm")
[ -z "$dimm" ] || { [ "$arch" = x86_64 ] && ((dimm % 128 == 0)); } || die "--dimm needs --arch x86_64 and a multiple of 128M"
((memory % nodes == 0)) || die "--memory must divide evenly among $nodes nodes"
for i in "${!disks[@]}"; do disks[i]=$(mebibytes --disk "${disks[i]}"); done
timeout=$((10#${timeout:-$(($# > 0 ? 600 : 0))}))
[[ ${PAGEWRIGHT_ACCEL:-tcg} == tcg ]] || die "PAGEWRIGHT_ACCEL=$PAGEWRIGHT_ACCEL: expected tcg, or nothing for KVM where it works"

# test.sh gives each kind of test a directory, PAGEWRIGHT_BUILT. The first boot of a kernel leaves a link
# to its image there, and later ones neither set up nor look for anything stale.
built=${PAGEWRIGHT_BUILT:+$PAGEWRIGHT_BUILT/$(digest <<<"$ROOT $LINUX_SOURCE $arch $kernel")}
image=$(readlink -e "$built") || "$ROOT/scripts/setup.sh" </dev/null || exit 255
# What differs with the architecture. guest_root is a directory of the host, or nothing for its root.
if [ "$arch" = x86_64 ]; then
	find_qemu qemu-system-x86_64 </dev/null
	machine=pc cpu_model=max guest_root='' busybox=$(command -v busybox)
	tools=$ROOT/target/release cargo_options=()
	# acpi=noirq: routing PCI interrupts through ACPI would take more than half of the boot.
	# maxcpus=1: QEMU can abort, or misroute an access, if one CPU uses its APIC while another sets up a
	# PCI device. The guest's init brings the others online after that.
	boot_line='console=ttyS0 no_timer_check tsc=reliable acpi=noirq maxcpus=1 pty.legacy_count=0'
	# The set bits of the emulated processor's last-level cache. No kernel can tell that they are not a hypervisor's.
	[[ $append == *palloc.default_cache_map=* ]] || boot_line+=' palloc.default_cache_map=12;13;14;15;16;17;18;19'
else
	. "$ROOT/scripts/lib/arm64.sh"
	[ -n "$image" ] || prepare_arm64 </dev/null
	find_qemu qemu-system-aarch64 </dev/null
	machine=virt,gic-version=3 cpu_model=cortex-a76 guest_root=$ARM64_ROOT
	busybox=$ARM64_ROOT/bin/busybox tools=$ROOT/target/$ARM64_TRIPLE/release boot_line=console=ttyAMA0
	cargo_options=(--target "$ARM64_TRIPLE" -p pagectl -p pagewright-demo -p cmt -p nightwatch-preload)
fi
# At this log level, a hung task shows its stack only if it is a panic.
[[ $kernel == release || $kernel == stock ]] || boot_line+=" hung_task_panic=1"
# A distribution's kernel would bring it online.
[ -z "$dimm" ] || boot_line+=" memhp_default_state=offline"
[[ $kernel != debug || $append == *vivid.* ]] || boot_line+=" initcall_blacklist=vivid_init"
if [ -z "$image" ]; then
	image=$("$ROOT/scripts/build-kernel.sh" "$kernel" "$arch" </dev/null) || exit 255
	(cd "$ROOT" && cargo build --quiet --release --locked --target-dir target "${cargo_options[@]}" </dev/null >&2) ||
		die "the tools did not build"
	[ -z "$built" ] || ln -sf "$image" "$built"
fi
[ -z "$build_only" ] || exit 0

run=$(mktemp -d)
helpers=()
trap 'kill "${helpers[@]}" 2>/dev/null || true; rm -rf "$run"' EXIT
trap 'exit 255' INT TERM HUP
mkdir -p "$run/control" "$CACHE/logs"
find "$CACHE/logs" -type f -mtime +2 -delete
log=$(mktemp "$CACHE/logs/$(date +%Y%m%d-%H%M%S)-$kernel-XXXX.log")

qemu=(-nodefaults -display none -no-reboot -m "$memory" -kernel "$image" -initrd "$run/initrd"
	-chardev "file,id=log,path=$(qemu_escape "$log")" -serial chardev:log -device virtio-serial-pci)
if [ -n "$icount" ]; then
	cpus=1
	qemu+=(-accel tcg -icount shift=0)
elif [[ -z $rig && ${PAGEWRIGHT_ACCEL:-} != tcg && $arch == x86_64 ]] && [ -w /dev/kvm ] && grep -qwE 'vmx|svm' /proc/cpuinfo; then
	qemu+=(-accel kvm)
else
	qemu+=(-accel "tcg,thread=multi")
	[ "$arch" != x86_64 ] || boot_line+=$(tsc_parameter)
fi
connect_alarm "$run" "$arch"
qemu+=(-append "$boot_line loglevel=5 panic=-1 oops=panic pagewright_guest=1$append")
qemu+=(-cpu "$cpu_model" -smp "$cpus,sockets=$cpus")
if [ -n "$rig" ]; then
	plugin=$(qemu_escape "$ROOT/target/release/libmemrig_plugin.so")
	qemu+=(-plugin "file=$plugin,report=$(qemu_escape "$run/rig.json")$rig_options")
fi
# backend ID MEBIBYTES OFFSET
backend() {
	if [ -n "$ram_file" ]; then
		qemu+=(-object "memory-backend-file,id=$1,size=$2M,offset=$3M,share=on,mem-path=$(qemu_escape "$ram_file")")
	else
		qemu+=(-object "memory-backend-ram,id=$1,size=$2M")
	fi
}
[ -z "$ram_file" ] || truncate -s ">${memory}M" -- "$ram_file"
if ((nodes == 1)) && [ -z "$dimm" ]; then
	backend ram "$memory" 0
	machine+=,memory-backend=ram
fi
for ((node = 0; (nodes > 1 || ${dimm:-0}) && node < nodes; node++)); do
	spec=node,nodeid=$node
	for ((cpu = node; cpu < cpus; cpu += nodes)); do spec+=,cpus=$cpu; done
	backend "node$node" $((memory / nodes)) $((node * memory / nodes))
	qemu+=(-numa "$spec,memdev=node$node")
done
if [ -n "$dimm" ]; then
	qemu+=(-m "slots=1,maxmem=$((memory + dimm))M" -numa "node,nodeid=$nodes"
		-object "memory-backend-ram,id=dimm,size=${dimm}M" -device "pc-dimm,memdev=dimm,node=$nodes")
fi
for i in "${!disks[@]}"; do
	truncate -s "${disks[i]}M" "$run/disk$i"
	qemu+=(-drive "if=virtio,format=raw,cache=unsafe,file=$(qemu_escape "$run/disk$i")")
done
qemu+=(-machine "$machine" -virtfs "$(virtfs host /),readonly=on" -virtfs "$(virtfs control "$run/control")")
[ -z "$share" ] || qemu+=(-virtfs "$(virtfs share "$share")")

settings=(checkout "$ROOT" workdir "$PWD" root "$guest_root" tools "$tools" has_share "${share:+1}" has_rig "${rig:+1}" arch "$arch")
write_initrd "$run" "$busybox" "$(sh_assign "${settings[@]}")" "$@"
[ ! -f "$image.modules" ] || cat "$image.modules" >>"$run/initrd"
if [ -n "$dts" ]; then
	"${emulator[@]}" "${qemu[@]}" "${extra[@]}" -machine "dumpdtb=$(qemu_escape "$run/board.dtb")" </dev/null >&2 ||
		die "QEMU did not give its device tree"
	dtc -q -I dtb -O dts "$run/board.dtb" | cat - "$dts" | dtc -q -O dtb -o "$run/dtb" || die "--dts $dts does not compile"
	qemu+=(-dtb "$run/dtb")
fi
status=0 limit=0 relays=()
if ((timeout)); then
	limit=$((timeout + GRACE))
	sound_alarm "$run" "$timeout" </dev/null >/dev/null 2>&1 &
	helpers+=($!)
fi
if [ $# -eq 0 ] && [ -t 0 ]; then
	touch "$run/control/terminal"
	timeout --foreground "$limit" "${emulator[@]}" "${qemu[@]}" "${extra[@]}" \
		-chardev stdio,id=terminal,signal=off -device virtconsole,chardev=terminal || status=$?
else
	if [ -p /dev/stdin ] || [ -S /dev/stdin ] || [ -f /dev/stdin ]; then
		exec 3<&0
		touch "$run/control/stdin"
		cat <&3 >"$run/control/stdin" &
		helpers+=($!)
		(tail --pid=$! -s 0.1 -f /dev/null && touch "$run/control/stdin.done") >/dev/null 2>&1 &
	fi
	for fd in 1 2; do
		mkfifo "$run/$fd"
		# If our reader goes away, the rest is dropped so that the guest can finish.
		{ cat || cat >/dev/null; } <"$run/$fd" >&"$fd" &
		relays+=($!)
		qemu+=(-chardev "file,id=fd$fd,path=$(qemu_escape "$run/$fd")" -device "virtserialport,chardev=fd$fd,nr=$fd")
	done
	exec 4>"$run/1" 5>"$run/2"
	timeout -k 5 "$limit" "${emulator[@]}" "${qemu[@]}" "${extra[@]}" </dev/null >&2 &
	helpers+=($!)
	wait $! || status=$?
	unset 'helpers[-1]'
	exec 4>&- 5>&-
fi
# Before the relays are waited for: a slow reader is not the guest's fault.
[ ! -e "$run/timed-out" ] || status=late
[ ${#relays[@]} -eq 0 ] || wait "${relays[@]}" || true

if [ "$status" = late ]; then
	grep -qaE "$LAST_WORDS" "$log" || say "the guest did not answer when it was asked for its tasks"
	guest_failed "$log" "the guest timed out after $timeout s"
fi
[ "$status" -eq 0 ] || guest_failed "$log" "QEMU ended with status $status"
check_guest_log "$log"
[ -s "$run/control/status" ] || guest_failed "$log" "the guest died before the command ended"
[ -z "$rig" ] || cp -- "$run/rig.json" "$rig" || die "memrig's report could not be saved as $rig"
exit "$(<"$run/control/status")"
