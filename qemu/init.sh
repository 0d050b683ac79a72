# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154
# Process 1 of every guest, run by busybox after mount.sh.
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
	# A user's kernel may lack these.
	mount -t debugfs debugfs /sys/kernel/debug 2>/dev/null
	mount -t tracefs tracefs /sys/kernel/tracing 2>/dev/null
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

# await_ports NUMBER...: the host announces them after the driver has started.
# Writing to one any sooner would only create a file.
await_ports() {
	local number tries=0
	for number; do
		until [ -c "/dev/vport0p$number" ]; do
			[ $((tries += 1)) -lt 1000 ] ||
				finish "error no virtio port appeared; the kernel needs CONFIG_VIRTIO_CONSOLE=y"
			usleep 10000
		done
	done
}

# each_writable FUNCTION: call it with each folder and its 9p tag.
each_writable() {
	local action=$1 index=0 folder
	eval "set -- $writable"
	for folder; do
		"$action" "$folder" writable$index
		index=$((index + 1))
	done
}

# mount_writable FOLDER TAG [PLACE]
mount_writable() {
	must "create $1" mkdir -p "${3:-$1}"
	must "mount $1" mount -t 9p -o trans=virtio,msize=512000,cache=mmap "$2" "${3:-$1}"
}

sync_writable() { must "write to $1" sync -f "$1"; }

copy_writable() {
	mount_writable "$1" "$2" "$HERE/host/$2"
	must "copy to $1" cp -R "$1/." "$HERE/host/$2"
	sync_writable "$HERE/host/$2"
}

# Tell gdb where the modules are. It has a breakpoint in sync.
meet_gdb() {
	local folder section
	for folder in /sys/module/*/sections; do
		[ -d "$folder" ] || continue
		printf 'add-symbol-file "%s/%s.ko"' "$gdb" "$(basename "${folder%/*}")"
		for section in "$folder"/.text* "$folder"/.data* "$folder"/.rodata* "$folder"/.bss; do
			[ ! -f "$section" ] || printf ' -s %s %s' "${section##*/}" "$(cat "$section")"
		done
		echo
	done >/dev/ttyS2
	sync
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
	await_ports 1 2 ${stdin:+3}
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
	await_ports 1 2
	cat $HERE/out >/dev/vport0p1
	cat $HERE/err >/dev/vport0p2
	each_writable copy_writable
}

[ "$mode" = exact ] || echo started >/dev/ttyS1
prepare
[ -z "$gdb" ] || meet_gdb
if [ "$mode" = exact ]; then
	run_exact
else
	each_writable mount_writable
	"run_$mode"
	each_writable sync_writable
fi
finish "exit $status $(cat /proc/sys/kernel/tainted)"
