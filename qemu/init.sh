# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154
# Process 1 of every guest, run by busybox once /etc/fstab is mounted.
#
# The host writes "settings" and "command" beside this file. The second serial
# port carries "started" back, and at the end "exit STATUS" or "error MESSAGE".

HERE=/run/pagewise
# shellcheck disable=SC1091
. $HERE/settings

finish() {
	echo "$*" >/dev/ttyS1
	exec poweroff -f -n
}

# must WHAT COMMAND...: give up on the run if the command fails.
must() {
	local what=$1
	shift
	"$@" 2>$HERE/why || finish "error cannot $what: $(cat $HERE/why)"
}

prepare() {
	echo -1000 >/proc/self/oom_score_adj
	echo pagewise >/proc/sys/kernel/hostname
	echo '+memory +cpuset' >/sys/fs/cgroup/cgroup.subtree_control
	ln -s /proc/self/fd $HERE/dev/* /dev
	mkdir -m 1777 /dev/pts /dev/shm
	mount -t devpts devpts /dev/pts
	mount -t tmpfs tmpfs /dev/shm
	$HERE/busybox --install -s $HERE/bin
	must "start the loopback interface" ip link set lo up
	# Below 512 MiB, the kernel would ignore this on its command line.
	[ -z "$thp" ] || echo "$thp" >/sys/kernel/mm/transparent_hugepage/enabled
	if [ -n "$huge_pages" ]; then
		got=$(cat /proc/sys/vm/nr_hugepages)
		[ "$got" = "$huge_pages" ] ||
			finish "error only $got of $huge_pages huge pages fit; raise --memory"
	fi
	# shellcheck disable=SC2086
	[ -z "$models" ] || must "start the disk model" insmod $HERE/pagewise_disk.ko $models
	[ -z "$disk" ] || must "mount the disk" mount -t "$filesystem" -o noatime "$disk" /mnt/disk
	if [ -n "$swap" ]; then
		must "format swap" mkswap "$swap" >/dev/null
		must "turn swap on" swapon "$swap"
	fi
	for file in "$HERE"/modules/*; do
		[ ! -f "$file" ] || must "load a module" insmod "$file"
	done
	[ -z "$module" ] || must "load the module" insmod "$module"
}

mount_writable() {
	must "mount $writable" mount -t 9p -o trans=virtio,msize=512000,cache=mmap writable "$1"
}

# Kill whatever the command left behind, since it may hold the output open.
kill_all_but() {
	local pid pids=
	for pid in /proc/[0-9]*; do
		case " 1 $* " in *" ${pid#/proc/} "*) ;; *) pids="$pids ${pid#/proc/}" ;; esac
	done
	# shellcheck disable=SC2086
	kill -9 $pids 2>/dev/null
}

# Virtio ports open only once, so the command gets pipes: /dev/stdout works.
run_batch() {
	local out err
	mkfifo -m 666 $HERE/out $HERE/err
	cat <$HERE/out >/dev/vport0p1 &
	out=$!
	cat <$HERE/err >/dev/vport0p2 &
	err=$!
	if [ -n "$stdin" ]; then exec < <(cat /dev/vport0p3); else exec </dev/null; fi
	(exec setsid sh $HERE/command >$HERE/out 2>$HERE/err)
	status=$?
	kill_all_but $out $err
	wait $out $err
}

run_terminal() {
	# The terminal forgets its size whenever nothing has it open.
	exec <>/dev/hvc0
	# shellcheck disable=SC2086
	stty $terminal
	(exec setsid -c sh $HERE/command >&0 2>&0)
	status=$?
}

# Host I/O would make the clock jump, so nothing leaves until the command ends.
run_exact() {
	# The seed shifts the free lists, and the start against the timer tick.
	dd if=/dev/zero of=$HERE/ballast bs=4096 count="$ballast_pages" 2>/dev/null
	usleep "$delay_us"
	(exec setsid sh $HERE/command </dev/null >>$HERE/out 2>>$HERE/err)
	status=$?
	kill_all_but
	cat $HERE/out >/dev/vport0p1
	cat $HERE/err >/dev/vport0p2
	[ -n "$writable" ] || return
	mount_writable $HERE/host
	must "copy to $writable" cp -R "$writable/." $HERE/host
	sync -f $HERE/host
}

[ "$mode" = exact ] || echo started >/dev/ttyS1
prepare
if [ "$mode" = exact ]; then
	run_exact
else
	[ -z "$writable" ] || { mkdir -p "$writable" && mount_writable "$writable"; }
	"run_$mode"
	[ -z "$writable" ] || sync -f "$writable"
fi
finish "exit $status $(cat /proc/sys/kernel/tainted)"
