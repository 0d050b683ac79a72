#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Runs one program of the paper's pairs.

# database ROWS QUERIES: an indexed table in memory, built and then queried at random.
database() {
	exec sqlite3 :memory: "
		create table item(id integer primary key, kind, body);
		with recursive n(i) as (select 1 union all select i + 1 from n where i < $1)
		insert into item select i, i * 7919 % 1009, zeroblob(900) from n;
		create index by_kind on item(kind);
		with recursive n(i, x) as (select 1, $SEED union all
			select i + 1, x * 48271 % 2147483647 from n where i < $2)
		select sum(length(body)) from n cross join item on id = x % $1 + 1;" >/dev/null
}

case $1 in
gzip)
	# The input and output stay in memory, as they do in the paper's benchmark.
	for _ in 1 2 3 4 5 6 7 8; do cat /tmp/text; done >/dev/shm/input
	gzip -1 </dev/shm/input >/dev/shm/output
	gzip -d </dev/shm/output | cmp - /dev/shm/input || exit
	rm /dev/shm/input /dev/shm/output
	;;
cc1)
	set -- /usr/lib/gcc/x86_64-linux-gnu/*/cc1
	exec "$1" -quiet -fpreprocessed /tmp/source.c -o /tmp/source.s
	;;
sqlite1) database 10000 60000 ;;
sqlite3) database 12000 "${queries:-60000}" ;;
bit-r) exec token-jobs bit-reversal 19 "${rounds:-8}" ;;
lu) exec token-jobs lu 800 ;;
*) echo "$0: no program $1" >&2 && exit 2 ;;
esac
