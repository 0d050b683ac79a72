#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# For text.toml: runs cc1 and PostgreSQL from the disk.

# PostgreSQL refuses to run as root.
UNPRIVILEGED="/usr/bin/setpriv --reuid 65534 --regid 65534 --clear-groups"

# copy PROGRAM: puts it and its libraries in programs/.
copy() {
	cp "$1" programs
	LD_TRACE_LOADED_OBJECTS=1 "$1" | while read -r name arrow path _; do
		# ICU's data is large and has no text.
		case $name$arrow in libicudata*) ;; *'=>') cp "$path" programs ;; esac
	done
}

create() {
	bin=$(find /usr/lib/postgresql -name bin | sort | tail -n 1)
	chmod a+x .
	mkdir programs database
	copy "$bin/postgres"
	copy "$(find /usr/lib/gcc -name cc1 | sort | tail -n 1)"
	token-jobs source 10 "$SEED" >source.c
	chown 65534:65534 database
	# An exact guest has no users.
	[ -f /etc/passwd ] || { mkdir -p /etc && echo 'nobody:x:65534:65534::/:/bin/sh' >/etc/passwd; }
	$UNPRIVILEGED "$bin/initdb" --no-sync --no-locale --auth=trust --wal-segsize=1 \
		-T simple database >/dev/null
}

# on_each_node METRIC INPUT COMMAND...: prints the metrics of the worst node.
on_each_node() {
	metric=$1 input=$2
	shift 2
	for node in $(seq 0 $((${nodes:?} - 1))); do
		grep -q '[0-9]' "/sys/devices/system/node/node$node/cpulist" || continue
		LD_LIBRARY_PATH=$PWD/programs numactl -N"$node" \
			ncc-locality text "$node" "$metric" "$@" <"$input" >output
		grep -o '@metric.*' output >>"$metric.all"
	done
	sort -k3 -n -r "$metric.all"
}

measure() {
	on_each_node cc1 source.c programs/cc1 -quiet -O2 -fpreprocessed -o source.s
	cat >queries <<-EOF
		create temp table item as select n, n % 97 as kind, md5(n::text) from generate_series(1, 2000) n
		create index on item (kind)
		select count(*), max(a.md5) from item a join item b on a.kind = b.n
	EOF
	# shellcheck disable=SC2086 # It is a command and its arguments.
	on_each_node postgres queries $UNPRIVILEGED programs/postgres --single -D database \
		-c exit_on_error=on -c fsync=off -c jit=off -c shared_buffers=4MB postgres
}
