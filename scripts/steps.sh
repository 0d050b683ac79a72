#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Checks that the series builds and links after each patch, with warnings as errors.
# usage: steps.sh [FIRST [LAST]]
#
# The kernel is small and has no Rust. Each step rebuilds only what its patch affects.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"

# What the series can use, on top of tinyconfig. EXPERT lets the rest be off.
OPTIONS=(EXPERT 64BIT SMP NUMA BLOCK SWAP TRANSPARENT_HUGEPAGE CGROUPS MEMCG LRU_GEN MODULES SYSFS
	FTRACE ENABLE_DEFAULT_TRACERS X86_TEXT_POKE_REWRITE)

mapfile -t patches < <(series)
first=${1:-1} last=${2:-${#patches[@]}}
if [[ $# -gt 2 || ! $first$last =~ ^[0-9]+$ ]] ||
	((first = 10#$first, last = 10#$last, first < 1 || first > last || last > ${#patches[@]})); then
	die "usage: $0 [FIRST [LAST]], in order, from 1 to ${#patches[@]}"
fi

fetch_source
lock steps
tree=$KERNELS/steps
linked_tree "$tree"

# Print the options to switch on: those above, and Pagewise's own so far.
wanted() {
	local kconfig=$tree/mm/pagewise/Kconfig
	printf 'CONFIG_%s=y\n' "${OPTIONS[@]}"
	[ ! -f "$kconfig" ] ||
		awk '/^(menu)?config / { name = $2 } /^\tbool/ { print "CONFIG_" name "=y" }' "$kconfig"
}

configure() {
	mkdir -p "$tree/obj"
	wanted | cat "$tree"/{kernel,arch/x86}/configs/tiny.config - >"$tree/obj/wanted.config"
	kmake steps -s allnoconfig KCONFIG_ALLCONFIG=wanted.config 2>&1 |
		{ grep -v 'warning: override' >&2 || true; }
	! wanted | grep -vxFf "$tree/obj/.config" || die "the configuration refuses those options"
}

for ((step = first; step <= last; step++)); do
	name=$(basename "${patches[step - 1]}")
	say "Building $name"
	sync_series "$tree" "${patches[@]:0:step}"
	configure
	kmake steps -sk -j"$JOBS" KCFLAGS=-Werror vmlinux || die "the series does not build at $name"
done
say "The series builds at every patch from $first to $last"
