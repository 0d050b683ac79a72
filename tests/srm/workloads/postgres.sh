#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# For postgres.toml: a star schema, in two single-user servers.

# PostgreSQL refuses to run as root.
unprivileged() {
	program=$(find /usr/lib/postgresql -name "$1" | sort | tail -n 1)
	shift
	/usr/bin/setpriv --reuid 70 --regid 70 --clear-groups "$program" "$@"
}

# sql SERVER: run the statements on standard input, one a line.
sql() {
	unprivileged postgres --single -D "$1" -c exit_on_error=on -c fsync=off -c jit=off \
		-c shared_buffers=1MB -c work_mem=16MB -c enable_mergejoin=off postgres >/dev/null
}

create() {
	chmod a+x .
	mkdir -p /etc join
	echo 'postgres:x:70:70::/:/bin/sh' >>/etc/passwd
	chown 70:70 join
	unprivileged initdb --no-sync --no-locale --auth=trust --wal-segsize=1 join >/dev/null
	sql join <<-EOF
		create unlogged table dimension as select key, repeat('d', 40) as name from generate_series(1, 25000) key
		create unlogged table fact as select n::bigint * 7919 % 25000 as key, n as amount, repeat('f', 88) as rest from generate_series(1, 150000) n
		vacuum analyze dimension, fact
	EOF
	cp -a join scan
}
