#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Checks that the series builds without each option that it can use.
# usage: variants.sh [VARIANT...]
#
# For one missing option, it compiles the files that the series touches, with
# warnings as errors; "full" does that with none missing. "bare" lacks them all,
# and is linked, with the module.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"

OPTIONS=(NUMA SWAP TRANSPARENT_HUGEPAGE MEMCG LRU_GEN PAGEWISE)
# The least that the module needs, on top of tinyconfig.
BARE=(64BIT SMP MODULES MODULE_UNLOAD SYSFS PRINTK RUST PAGEWISE)

variants=("$@")
[ $# -gt 0 ] || variants=("${OPTIONS[@]}" full bare)
for variant in "${variants[@]}"; do
	[[ " ${OPTIONS[*]} full bare " == *" $variant "* ]] ||
		die "no variant called $variant; choose from ${OPTIONS[*]} full bare"
done

fetch_source
lock variants
tree=$KERNELS/variants
[ -d "$tree" ] || { rm -rf "$tree.part" && cp -al "$PRISTINE/." "$tree.part" && mv "$tree.part" "$tree"; }
mapfile -t patches < <(series)
sync_series "$tree" "${patches[@]}"

# configure VARIANT: make obj/ that variant's objects, configured from standard input.
configure() {
	mkdir -p "$tree/obj-$1"
	objects=(O="obj-$1")
	cat "$tree/kernel/configs/tiny.config" - >"$tree/obj-$1/wanted.config"
	kmake variants "${objects[@]}" -s allnoconfig KCONFIG_ALLCONFIG=wanted.config 2>&1 |
		{ grep -v 'warning: override' >&2 || true; }
}

# Print the objects of the files that the series touches and this configuration builds.
touched() {
	local file name option
	grep '\.c$' "$tree/.patched" | grep -v '^mm/pagewise/' | while read -r file; do
		name=$(basename "$file" .c).o
		option=$(sed -nE "s/^obj-\\$\((CONFIG_[A-Z_]*)\).*[[:space:]=]$name( .*)?$/\1/p" \
			"$tree/$(dirname "$file")/Makefile")
		[ "$name" != memory_hotplug.o ] || option=CONFIG_MEMORY_HOTPLUG
		[ -n "$option" ] && ! grep -qx "$option=y" "$1" || echo "${file%.c}.o"
	done
	! grep -qx CONFIG_PAGEWISE=y "$1" || echo mm/pagewise/
}

without() {
	local config=$tree/obj-$1/.config targets
	configure "$1" < <(cat "$ROOT"/qemu/configs/{base,release,pagewise}.config |
		grep -vE "^CONFIG_($1|RUST|UNWINDER_ORC)=" && echo "# CONFIG_$1 is not set")
	! grep -qx "CONFIG_$1=y" "$config" || die "another option selects $1"
	[ "$1" = PAGEWISE ] || grep -qx CONFIG_PAGEWISE=y "$config" || die "PAGEWISE needs $1"
	mapfile -t targets < <(touched "$config")
	kmake variants "${objects[@]}" -sk -j"$JOBS" KCFLAGS=-Werror "${targets[@]}"
	[ "$1" != PAGEWISE ] || ! (cd "$tree/obj-$1" && nm "${targets[@]}" | grep pagewise) ||
		die "those symbols remain with PAGEWISE off"
}

bare() {
	local module=$BUILD/variants/module
	configure bare < <(printf 'CONFIG_%s=y\n' "${BARE[@]}")
	grep -qx CONFIG_PAGEWISE=y "$tree/obj-bare/.config" || die "PAGEWISE needs more than ${BARE[*]}"
	kmake variants "${objects[@]}" -sk -j"$JOBS" KCFLAGS=-Werror vmlinux modules
	rm -rf "$module"
	mkdir -p "$module"
	(cd "$ROOT" && cp -r --parents Kbuild rust/module rust/policy/src "$module")
	kmake variants "${objects[@]}" -s M="$module" modules
}

for variant in "${variants[@]}"; do
	say "Building variant $variant"
	if [ "$variant" = bare ]; then bare; else without "$variant"; fi
done
say "Every variant builds"
