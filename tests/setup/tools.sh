#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Unpacks every tool that can be unpacked into an empty cache, and runs each.

# shellcheck source=tests/setup/tap.sh
. "$(dirname "$0")/tap.sh"

if ! grep -qsx ID=debian /etc/os-release; then
	echo "ok unpacked_tools_run # SKIP set-up unpacks only on Debian"
	exit
fi

export PAGEWISE_CACHE="$work/a cache" PAGEWISE_DEBS=$CACHE/debs
tools=$PAGEWISE_CACHE/tools

# A library that this machine happens to have would hide one that is not found.
own_libraries() {
	local program name path
	for program in "$tools"/bin/* "$tools/root/usr/bin/qemu-system-x86_64"; do
		[[ $(realpath "$program") == "$tools"/root/* ]] || continue
		ldd "$(realpath "$program")" 2>/dev/null
	done | sed -n 's/^\t\(.*\) => \(.*\)/\1 \2/p' | sed 's/ (0x.*//' | sort -u >"$work/libraries"
	grep -q "$tools/root/.*libglib" "$work/libraries" || return
	while read -r name path; do
		[[ $path == "$tools"/* ]] || ! find "$tools/root" -name "$name" | grep . || return
	done <"$work/libraries"
}

in_exact_guest() {
	[ "$(pagewise vm --exact --timeout 300 -- "$tools/bin/sqlite3" :memory: 'select 6 * 7')" = 42 ]
}

# Only a set-up that has nothing to fetch, so that the library stays missing.
without_library() {
	find "$tools/root" -name 'libglib-2.0.so*' -type f -exec truncate -s 0 {} +
	refused libglib-2.0.so.0 scripts/setup.sh demo build
}

# As with qemu-utils from backports, apt finds no way round a package that is installed.
plan_despite_a_conflict() (
	# shellcheck source=scripts/apt.sh
	. scripts/apt.sh
	# shellcheck source=scripts/private.sh
	. scripts/private.sh
	printf '%s\n' 'Package: rival' 'Status: hold ok installed' 'Version: 1' 'Architecture: all' \
		'Conflicts: libpopt0' >"$work/status"
	APT=(-o "Dir::State::status=$work/status" -o Dir::Cache::pkgcache=)
	# shellcheck disable=SC2317,SC2329
	installed_version() { [ "$1" != libpopt0 ] || offered_version libpopt0; }
	! fetched_for libpopt-dev && plan_for libpopt-dev >"$work/plan" &&
		grep '^libpopt-dev=' "$work/plan" && ! grep '^libpopt0=' "$work/plan"
)

check unpacked_tools_run scripts/setup.sh --unpack-all build demo test
check unpacked_tools_use_their_own_libraries own_libraries
check unpacked_tool_runs_in_an_exact_guest in_exact_guest
check plan_despite_a_conflict plan_despite_a_conflict
check broken_tool_is_named without_library
