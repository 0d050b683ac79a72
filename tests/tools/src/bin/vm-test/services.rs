// SPDX-License-Identifier: GPL-2.0

//! What today's services need of the release kernel.

use crate::{prints, vm};
use anyhow::Result;

/// Each line prints one word of the answer.
const SCRIPT: &str = r#"
for kind in cgroup ipc mnt net pid time user uts; do
    flag=$(echo $kind | sed s/mnt/mount/)
    inner=$(/usr/bin/unshare --fork --$flag readlink /proc/self/ns/$kind)
    [ "$inner" = "$(readlink /proc/self/ns/$kind)" ] || echo $kind
done
cat /sys/fs/cgroup/cgroup.controllers
grep -o '^Seccomp_filters' /proc/self/status
grep -o '^read_bytes' /proc/self/io
perl -e '$setup = "\0" x 120; print "io_uring\n" if syscall(425, 4, $setup) >= 0'
busybox ping -6 -c 1 ::1 >/dev/null && echo ipv6
echo 16M >/sys/block/zram0/disksize
busybox mkswap /dev/zram0 >/dev/null && busybox swapon /dev/zram0 && grep -o zram0 /proc/swaps
cat /sys/module/zswap/parameters/enabled
echo 1 >/sys/module/zswap/parameters/enabled && cat /sys/module/zswap/parameters/enabled
busybox zcat /proc/config.gz | grep -x CONFIG_PAGEWISE=y
ls /sys/class/net
"#;

pub fn are_there() -> Result<()> {
    let expected = "cgroup ipc mnt net pid time user uts
        cpuset cpu io memory pids
        Seccomp_filters read_bytes io_uring ipv6 zram0 N Y CONFIG_PAGEWISE=y lo";
    prints(&mut vm(""), SCRIPT, expected)
}
