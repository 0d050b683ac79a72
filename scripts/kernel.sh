#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds one kernel flavour and its modules into build/FLAVOUR/.
#
#   release  the series, optimised
#   debug    the series, with KASAN, lockdep and fault injection
#   stock    release's configuration without the series: the baseline
#   clippy   no kernel of its own: lints the module against release
#
# Each flavour has one tree in the cache, brought up to date incrementally.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"

MODULE=(Kbuild rust/module rust/policy/src)

flavour=${1:-}
lint=()
if [ "$flavour" = clippy ]; then
	flavour=release
	lint=(CLIPPY=1 KRUSTFLAGS=-Dwarnings)
fi
case $flavour in
release | debug) fragments=(base "$flavour" pagewise) ;;
stock) fragments=(base release) ;;
*) die "usage: $0 release|debug|stock|clippy" ;;
esac

patch_files() { [ "$flavour" = stock ] || series; }

config() {
	local name
	for name in "${fragments[@]}"; do cat "$ROOT/qemu/configs/$name.config"; done
}

# Make the tree. Its files are hard links to the pristine source, so they are
# only ever replaced, never written to.
create_tree() {
	[ -d "$tree" ] && return
	rm -rf "$tree.part"
	cp -al "$PRISTINE/." "$tree.part"
	if [ "$flavour" = stock ] && [ -f "$KERNELS/release/obj/.kernel-key" ]; then
		# Start from release's objects, and rebuild what the series touched.
		(
			lock release
			cp -a "$KERNELS/release/obj" "$tree.part/obj"
			cp "$KERNELS/release/.patched" "$tree.part/.patched"
		)
		rm "$tree.part/obj/.kernel-key"
		# Rust and objtool record absolute paths, and all depends on objtool.
		find "$tree.part"/obj/{rust,tools} -name '.*.cmd' -exec perl -pi -e \
			'BEGIN { ($from, $to) = splice @ARGV, 0, 2 } s/\Q$from/$to/g' \
			"$KERNELS/release/" "$tree/" {} +
		while read -r file; do
			rm -f "$tree.part/$file"
		done <"$tree.part/.patched"
	fi
	mv "$tree.part" "$tree"
}

configure() {
	local option
	mkdir -p "$tree/obj"
	# Work on a side file: tinyconfig alone must never reach the objects.
	rm -f "$tree/obj/.config.new"
	KCONFIG_CONFIG=.config.new kmake "$flavour" -s allnoconfig \
		KCONFIG_ALLCONFIG=kernel/configs/tiny-base.config
	cat "$tree/kernel/configs/tiny.config" "$tree/arch/x86/configs/tiny.config" <(config) \
		>>"$tree/obj/.config.new"
	KCONFIG_CONFIG=.config.new kmake "$flavour" -s olddefconfig 2>&1 |
		{ grep -v 'warning: override' >&2 || true; }
	while read -r option; do
		grep -qx "$option" "$tree/obj/.config.new" && continue
		[ "$option" != CONFIG_RUST=y ] || kmake "$flavour" -s rustavailable
		die "the $flavour kernel needs $option, which this source or toolchain refuses"
	done < <(config | grep '^CONFIG_')
	cmp -s "$tree/obj/.config.new" "$tree/obj/.config" ||
		cp "$tree/obj/.config.new" "$tree/obj/.config"
}

# Reduce Kbuild's output to a line for every 100 files, and its complaints.
progress() {
	awk -v name="$flavour" '
		/^  [A-Z][A-Z0-9_]+ |^Kernel: |^mkdir -p / {
			if (++n % 100 == 0) { printf "    %s: %d files built\n", name, n; fflush() }
			next
		}
		{ print; fflush() }' >&2
}

build_kernel() {
	local key patches
	key=$({
		patch_files | xargs -r -d '\n' cat
		config
		rustc --version
		gcc --version
	} | digest)
	[ "$(cat "$tree/obj/.kernel-key" 2>/dev/null)" = "$key" ] && return
	say "Building the $flavour kernel (from nothing: about 2,000 files, 10 to 20 minutes on 2 cores)"
	rm -f "$tree/obj/.kernel-key"
	mapfile -t patches < <(patch_files)
	sync_series "$tree" "${patches[@]}"
	configure
	kmake "$flavour" -j"$JOBS" bzImage modules 2>&1 | progress
	echo "$key" >"$tree/obj/.kernel-key"
}

# build_module NAME PATH...: build NAME.ko from the Kbuild file in the first
# path's folder. Kbuild writes beside the source, so it works on a copy.
build_module() {
	local name=$1 dir=$out/.$1 key
	shift
	key=$({
		echo "$tree" "${lint[@]}"
		cat "$tree/obj/.kernel-key"
		(cd "$ROOT" && find "$@" -type f -print0 | LC_ALL=C sort -z | xargs -0 sha256sum)
	} | digest)
	[ -f "$out/$name.ko" ] && [ "$(cat "$dir/.key" 2>/dev/null)" = "$key" ] && return
	say "Building $name.ko for the $flavour kernel"
	rm -rf "$dir"
	mkdir -p "$dir"
	(cd "$ROOT" && cp -r --parents "$@" "$dir")
	kmake "$flavour" -s "${lint[@]}" M="$dir/$(dirname "$1")" modules
	cp "$dir/$(dirname "$1")/$name.ko" "$out/$name.ko"
	echo "$key" >"$dir/.key"
}

fetch_source
lock "$flavour"
tree=$KERNELS/$flavour
out=$BUILD/$flavour
create_tree
build_kernel
if [ ${#lint[@]} -gt 0 ]; then
	out=$BUILD/clippy
	build_module pagewise "${MODULE[@]}"
	exit
fi
mkdir -p "$out"
for file in arch/x86/boot/bzImage System.map .config; do
	copy=$out/$(basename "${file#.}")
	cmp -s "$tree/obj/$file" "$copy" || cp --remove-destination "$tree/obj/$file" "$copy"
done
[ "$flavour" = stock ] || build_module pagewise "${MODULE[@]}"
build_module pagewise_disk qemu/disk/{Kbuild,driver.c,timing.c,timing.h}
build_module pagewise_probe qemu/probe/{Kbuild,probe.c}
[ "$flavour" = stock ] ||
	build_module pagewise_hostile qemu/hostile/{Kbuild,hostile.h,main.c,pages.c,reclaim.c}
