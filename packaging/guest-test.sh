#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# An operator's steps, inside the Debian guest of scripts/deb-test.sh. Each boot
# takes the next one.

set -euo pipefail
export DEBIAN_FRONTEND=noninteractive
CGROUP=/sys/fs/cgroup/system.slice/web.service/memory.pagewise

# expect WHAT PATTERN COMMAND...: the command's output and status must match.
expect() {
	local what=$1 pattern=$2 output status=0
	shift 2
	output=$("$@" 2>&1) || status=$?
	if [[ ! "$output (status $status)" =~ $pattern ]]; then
		echo "not ok $what: $* gave: $output (status $status)"
		exit 1
	fi
	echo "ok $what"
}

state() { systemctl show --value -p ActiveState "$1"; }

step_install() {
	cat >/etc/default/grub <<-EOF
		GRUB_TIMEOUT=0
		GRUB_TERMINAL=serial
		GRUB_CMDLINE_LINUX="console=ttyS0 loglevel=5"
	EOF
	grub-install /dev/vda
	update-grub
	cat >/etc/systemd/system/web.service <<-EOF
		[Service]
		DynamicUser=yes
		ExecStart=sleep infinity
		[Install]
		WantedBy=multi-user.target
	EOF
	systemctl enable web
	apt-get install -y /srv/*.deb
	expect "the unit is enabled" '^enabled' systemctl is-enabled pagewise
	expect "doctor works on the old kernel" '2 NUMA nodes.*status 0' pagewise doctor
	expect "status says what is missing" 'not loaded.*status 3' pagewise status
	cat >>/etc/pagewise.toml <<-EOF
		[ncc]
		enabled = true
		threshold = 3
		[cgroups]
		"/" = "none"
		"/system.slice/web.service" = ["ncc"]
	EOF
}

step_use() {
	expect "GRUB boots the new kernel" '-pagewise' uname -r
	expect "the settings are applied" '^3 ' pagewise get ncc.threshold
	expect "ncc is on for one service" 'ncc +yes.*only in /system.slice/web.service' pagewise status
	systemctl restart web
	expect "a restarted service keeps its setting" '^ncc ' cat $CGROUP
	expect "other services are out" 'inherit +none' pagewise cgroup systemd-journald.service

	cp /etc/pagewise.toml /run
	printf '[srm]\nenabled = true\ncolours = 8\n' >>/etc/pagewise.toml
	expect "a bad file fails the reload" 'status 1' systemctl reload pagewise
	journalctl --sync
	expect "the journal names its line" "toml:$(wc -l </etc/pagewise.toml): " journalctl -u pagewise
	expect "it switches nothing on" '^0 ' pagewise get srm.enabled
	expect "it switches nothing off" '^1 ' pagewise get ncc.enabled
	expect "the service starts in spite of it" 'status 0' systemctl restart web
	cp /run/pagewise.toml /etc

	systemctl reload pagewise
	pagewise settings | tee /etc/pagewise.toml >/dev/null
	systemctl daemon-reload
	systemctl stop pagewise
	expect "stopping the unit switches it off" '^0 ' pagewise get ncc.enabled
	expect "the module unloads" 'status 0' modprobe -r pagewise
	systemctl start pagewise
	expect "saved settings come back" 'ncc +yes.*only in /system.slice/web.service' pagewise status
	expect "the kernel has not warned" '^(0|4096) ' cat /proc/sys/kernel/tainted
	sed -i 's/console=ttyS0/& pagewise_skip/' /boot/grub/grub.cfg
}

step_skip() {
	expect "pagewise_skip leaves the module out" 'status 3' pagewise status
	expect "and the cgroups alone" '^inherit ' cat $CGROUP
}

step_remove() {
	expect "the old kernel skips the unit" '^inactive ' state pagewise
	expect "and starts the service" '^active ' state web
	apt-get purge -y pagewise 'linux-image-*-pagewise'
	expect "no file is left" '^ \(status 0' find /boot /etc /usr /run/systemd -name '*pagewise*'
	expect "GRUB has forgotten the kernel" 'status 1' grep pagewise /boot/grub/grub.cfg
	expect "the service still restarts" 'status 0' systemctl restart web
}

steps=(install use skip remove)
echo >>/srv/boots
"step_${steps[$(wc -l </srv/boots) - 1]}"
echo passed
