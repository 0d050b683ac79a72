#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds one kernel flavour and its modules into build/FLAVOUR/.
#
#   release  the series, optimised
#   debug    the series, with KASAN, lockdep and fault injection
#   stock    release's configuration without the series: the baseline
#   clippy   no kernel of its own: lints the module against release
#
# debug also gets example/pagewise.ko, the module with the tutorial's policy.
#
# Each flavour has one tree in the cache, brought up to date incrementally, and
# one more for each list of fragments in CONFIG.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"
# shellcheck source=scripts/fragments.sh
. "$ROOT/scripts/fragments.sh"

MODULE=(Kbuild rust/module rust/policy/src)

flavour=${1:-}
lint=()
# Kbuild reads this from the environment, where only this script may put it.
unset PAGEWISE_EXAMPLE
if [ "$flavour" = clippy ]; then
	flavour=release
	lint=(CLIPPY=1 "KRUSTFLAGS=$(clippy_flags | xargs)")
fi
case $flavour in
release | debug) own=(base "$flavour" pagewise) ;;
stock) own=(base release) ;;
*) die "usage: $0 release|debug|stock|clippy" ;;
esac

patch_files() { [ "$flavour" = stock ] || series; }

config() {
	local name
	for name in "${own[@]}"; do cat "$ROOT/qemu/configs/$name.config"; done
	user_options
}

# Run Kbuild on the tree. Unless the configuration asks for full debug
# information, ask for line tables: they are cheap, and change no instruction.
kbuild() {
	local lines=(KCFLAGS=-g1 KRUSTFLAGS=-Cdebuginfo=1)
	! grep -qsx CONFIG_DEBUG_INFO=y "$tree/obj/.config" || lines=()
	kmake "${tree##*/}" "${lines[@]}" "$@"
}

# seed_from NAME: start from that tree, so that only what differs is rebuilt.
seed_from() (
	lock "$1"
	find "$KERNELS/$1" -mindepth 1 -maxdepth 1 ! -name obj ! -name .patched \
		-exec cp -al -t "$tree.part" {} +
	cp -a -t "$tree.part" "$KERNELS/$1"/{obj,.patched}
	rm -f "$tree.part/obj/.kernel-key"
	# Rust and objtool record absolute paths, and all depends on objtool.
	find "$tree.part"/obj/{rust,tools} -name '.*.cmd' -exec perl -pi -e \
		'BEGIN { ($from, $to) = splice @ARGV, 0, 2 } s/\Q$from/$to/g' \
		"$KERNELS/$1/" "$tree/" {} +
)

# Make the tree. Its files are hard links to the pristine source, so they are
# only ever replaced, never written to.
create_tree() {
	local seed=$flavour
	[ -d "$tree" ] && return
	rm -rf "$tree.part"
	mkdir "$tree.part"
	[ "$flavour" != stock ] || seed=release$suffix
	if [ -f "$KERNELS/$seed/obj/.kernel-key" ]; then
		seed_from "$seed"
	else
		cp -al "$PRISTINE/." "$tree.part"
	fi
	mv "$tree.part" "$tree"
}

configure() {
	local new=$tree/obj/.config.new refused
	mkdir -p "$tree/obj"
	# Work on a side file: tinyconfig alone must never reach the objects.
	rm -f "$new"
	KCONFIG_CONFIG=.config.new kbuild -s allnoconfig \
		KCONFIG_ALLCONFIG=kernel/configs/tiny-base.config
	cat "$tree/kernel/configs/tiny.config" "$tree/arch/x86/configs/tiny.config" <(config) >>"$new"
	KCONFIG_CONFIG=.config.new kbuild -s olddefconfig 2>&1 |
		{ grep -v 'warning: override' >&2 || true; }
	refused=$(config | refused_options "$new")
	if [ -n "$refused" ]; then
		grep -qx CONFIG_RUST=y "$new" || kbuild -s rustavailable
		die "the $flavour kernel's configuration refuses these options:
$refused
Each is misspelt, or ruled out by 'depends on' or 'select' in Linux's Kconfig files."
	fi
	cmp -s "$new" "$tree/obj/.config" || cp "$new" "$tree/obj/.config"
}

# Reduce Kbuild's output to a line for every 100 files, and its complaints.
# Not in awk: Debian's waits for a full buffer, which can take the whole build.
progress() {
	local line count=0 step='^(  [A-Z][A-Z0-9_]+|Kernel:|mkdir -p|ln -sf) '
	while IFS= read -r line || [ -n "$line" ]; do
		if [[ ! $line =~ $step ]]; then
			printf '%s\n' "$line"
		elif ((++count % 100 == 0)); then
			echo "    $flavour: $count files built"
		fi
	done >&2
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
	kbuild -j"$JOBS" bzImage modules 2>&1 | progress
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
	kbuild -s "${lint[@]}" M="$dir/$(dirname "$1")" modules
	# A guest holds its modules in memory, so they go without what only gdb reads.
	cp "$dir/$(dirname "$1")/$name.ko" "$out/$name.ko.debug"
	objcopy --strip-debug "$out/$name.ko.debug" "$out/$name.ko"
	echo "$key" >"$dir/.key"
}

user_options >/dev/null
fetch_source
suffix=$(fragments_suffix)
lock "$flavour$suffix"
tree=$KERNELS/$flavour$suffix
out=$BUILD/$flavour
create_tree
build_kernel
if [ ${#lint[@]} -gt 0 ]; then
	out=$BUILD/clippy
	PAGEWISE_EXAMPLE=y build_module pagewise "${MODULE[@]}"
	# Clippy's lints for this also refuse every sum, or every constant divisor.
	! nm -uC "$out/pagewise.ko" | grep -E 'panic_const_(div|rem)_' ||
		die "the module has a division that can panic; use checked_div() or a NonZero divisor"
	exit
fi
mkdir -p "$out"
for file in arch/x86/boot/bzImage vmlinux System.map .config; do
	copy=$out/$(basename "${file#.}")
	cmp -s "$tree/obj/$file" "$copy" || cp --remove-destination "$tree/obj/$file" "$copy"
done
# The modules that a fragment asked for with "=m", for --insmod.
[ ! -f "$out/.in-tree" ] || (cd "$out" && xargs rm -f <.in-tree)
sed 's|.*/||; s/\.o$/.ko/' "$tree/obj/modules.order" >"$out/.in-tree"
while read -r file; do
	objcopy --strip-debug "$tree/obj/${file%.o}.ko" "$out/$(basename "$file" .o).ko"
done <"$tree/obj/modules.order"
[ "$flavour" = stock ] || build_module pagewise "${MODULE[@]}"
build_module pagewise_disk qemu/disk/{Kbuild,driver.c,timing.c,timing.h}
build_module pagewise_probe qemu/probe/{Kbuild,probe.c}
[ "$flavour" = stock ] ||
	build_module pagewise_hostile qemu/hostile/{Kbuild,hostile.h,main.c,pages.c,reclaim.c}
if [ "$flavour" = debug ]; then
	out=$out/example
	PAGEWISE_EXAMPLE=y build_module pagewise "${MODULE[@]}"
fi
