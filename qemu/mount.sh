# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154
# The start of every guest: mounts /etc/fstab, and enters $root, which is empty
# if the guest stays in its initramfs.

BUSYBOX=/run/pagewise/busybox

if ! why=$($BUSYBOX mount -a 2>&1); then
	$BUSYBOX mknod /report c 4 65
	echo "error the kernel lacks something in qemu/configs/base.config: $why" >/report
	exec $BUSYBOX poweroff -f -n
fi
cd "$root/" || exit
# A process that is merely chrooted may not create a user namespace.
[ -z "$root" ] || $BUSYBOX mount -o move . /
exec $BUSYBOX chroot . $BUSYBOX sh /run/pagewise/init
