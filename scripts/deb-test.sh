#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Tries the packages in build/deb on a fresh Debian with systemd and GRUB, in a
# guest with no network. packaging/guest-test.sh holds the steps of each boot.
#
# The stock kernel stands in for the one that the machine had before.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

work=$BUILD/deb-test
image=$work/disk.img
# shellcheck source=/dev/null
suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
system=$CACHE/debian-$suite.tar

fetch_system() {
	[ -f "$system" ] && return
	say "Fetching a minimal Debian $suite"
	mmdebstrap --quiet --variant=apt --format=tar \
		--include=systemd-sysv,udev,kmod,grub-pc "$suite" "$system.part"
	mv "$system.part" "$system"
}

make_disk() {
	local root=$work/root
	mkdir -p "$root"
	tar -x -C "$root" --exclude='./dev/*' -f "$system"
	install -D -m 644 -t "$root/srv" "$BUILD"/deb/*.deb
	install -m 755 "$ROOT/packaging/guest-test.sh" "$root/srv"
	echo '/dev/vda1 / ext4 defaults 0 0' >"$root/etc/fstab"
	cat >"$root/etc/systemd/system/guest-test.service" <<-EOF
		[Unit]
		After=multi-user.target
		SuccessAction=reboot
		FailureAction=poweroff
		[Service]
		ExecStart=/srv/guest-test.sh
		StandardOutput=file:/dev/ttyS1
	EOF
	ln -s ../guest-test.service "$root/etc/systemd/system/multi-user.target.wants"
	truncate -s 8G "$image"
	# An MBR with one Linux partition, from 1 MiB to the end.
	printf '\x80\0\0\0\x83\0\0\0\0\x08\0\0\0\xf8\xff\0' |
		dd of="$image" bs=1 seek=446 conv=notrunc status=none
	printf '\x55\xaa' | dd of="$image" bs=1 seek=510 conv=notrunc status=none
	# GRUB 2.06 does not know the two features.
	mke2fs -q -t ext4 -O ^orphan_file,^metadata_csum_seed -E offset=1048576 -d "$root" "$image" 8000M
	rm -rf "$root"
}

# boot STEP [QEMU OPTIONS]: run the guest until it has done that step and reboots.
boot() {
	local step=$1 log=$work/$1.log
	shift
	say "Booting the guest: $step"
	timeout 1800 "$BUILD/bin/qemu-system-x86_64" -nodefaults -display none -no-reboot \
		-cpu max -smp 2,sockets=2 -m 1G -drive "file=$image,format=raw,if=virtio,cache=unsafe" \
		-object memory-backend-ram,id=m0,size=512M -numa node,memdev=m0,cpus=0 \
		-object memory-backend-ram,id=m1,size=512M -numa node,memdev=m1,cpus=1 \
		-serial "file:$work/$step.console" -serial "file:$log" "$@" ||
		die "the guest did not end; see $work/$step.console"
	grep -a '^ok ' "$log" || true
	grep -aq '^passed' "$log" || die "the step '$step' failed; see $log and $work/$step.console"
}

[ "$(id -u)" = 0 ] || die "only root can make the guest's files; run this with sudo -E"
compgen -G "$BUILD/deb/*.deb" >/dev/null || die "there are no packages yet; run 'make deb' first"
fetch_system
rm -rf "$work"
make_disk
old=(-kernel "$BUILD/stock/bzImage" -append "root=/dev/vda1 console=ttyS0 loglevel=5")
boot install "${old[@]}"
boot use
boot skip
boot remove "${old[@]}"
rm "$image"
say "The packages passed"
