#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Checks that the series builds without each option that it can use.
# usage: variants.sh [VARIANT...]
#
# For one missing option, it compiles the files that the series touches, with
# warnings as errors; "full" does that with none missing. "bare" lacks them all,
# but has the policies that need none of them. "core" has no policy either. Both
# are linked, with the module.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"

POLICIES=(PAGEWISE_{NCC,TOKEN,DULO,AMSQM,SRM})
OPTIONS=(NUMA SWAP TRANSPARENT_HUGEPAGE MEMCG LRU_GEN PAGEWISE "${POLICIES[@]}")
# The least that the module needs, on top of tinyconfig.
BARE=(64BIT SMP MODULES MODULE_UNLOAD SYSFS PRINTK RUST PAGEWISE)
# The policies that need no more than that.
BARE_POLICIES=(PAGEWISE_{NCC,TOKEN,SRM})

variants=("$@")
[ $# -gt 0 ] || variants=("${OPTIONS[@]}" full bare core)
for variant in "${variants[@]}"; do
	[[ " ${OPTIONS[*]} full bare core " == *" $variant "* ]] ||
		die "no variant called $variant; choose from ${OPTIONS[*]} full bare core"
done

fetch_source
lock variants
tree=$KERNELS/variants
linked_tree "$tree"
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
	patched_objects "$tree" | while read -r file; do
		name=$(basename "$file")
		option=$(sed -nE "s/^obj-\\$\((CONFIG_[A-Z_]*)\).*[[:space:]=]$name( .*)?$/\1/p" \
			"$tree/$(dirname "$file")/Makefile")
		[ "$name" != memory_hotplug.o ] || option=CONFIG_MEMORY_HOTPLUG
		[ -n "$option" ] && ! grep -qx "$option=y" "$1" || echo "$file"
	done
	! grep -qx CONFIG_PAGEWISE=y "$1" || echo mm/pagewise/
}

without() {
	local config=$tree/obj-$1/.config option targets
	configure "$1" < <(cat "$ROOT"/qemu/configs/{base,release,pagewise}.config |
		grep -vE "^CONFIG_($1|RUST|UNWINDER_ORC)=" && echo "# CONFIG_$1 is not set")
	! grep -qx "CONFIG_$1=y" "$config" || die "another option selects $1"
	[ "$1" = PAGEWISE ] || grep -qx CONFIG_PAGEWISE=y "$config" || die "PAGEWISE needs $1"
	for option in "${POLICIES[@]}"; do
		case $1:$option in
		PAGEWISE:* | "$option":* | TRANSPARENT_HUGEPAGE:PAGEWISE_AMSQM) ;;
		*) grep -qx "CONFIG_$option=y" "$config" || die "variant $1 lacks $option" ;;
		esac
	done
	mapfile -t targets < <(touched "$config")
	kmake variants "${objects[@]}" -sk -j"$JOBS" KCFLAGS=-Werror "${targets[@]}"
	[ "$1" != PAGEWISE ] || ! (cd "$tree/obj-$1" && nm "${targets[@]}" | grep pagewise) ||
		die "those symbols remain with PAGEWISE off"
	# Nothing is linked here, so look for calls to the policy that is missing.
	[[ $1 != PAGEWISE_* ]] ||
		! find "$tree/obj-$1"/{mm,fs,block,kernel} -name '*.o' -exec nm -u {} + | grep "${1,,}" ||
		die "those symbols are still used with $1 off"
}

# linked VARIANT [OPTION...]: build a kernel with only BARE and those options, and the module.
linked() {
	local name=$1 module=$BUILD/variants/module option
	shift
	configure "$name" < <(printf 'CONFIG_%s=y\n' "${BARE[@]}" "$@")
	for option in PAGEWISE "$@"; do
		grep -qx "CONFIG_$option=y" "$tree/obj-$name/.config" ||
			die "$option needs more than ${BARE[*]}"
	done
	kmake variants "${objects[@]}" -sk -j"$JOBS" KCFLAGS=-Werror vmlinux modules
	rm -rf "$module"
	mkdir -p "$module"
	(cd "$ROOT" && cp -r --parents Kbuild rust/module rust/policy/src "$module")
	kmake variants "${objects[@]}" -s M="$module" modules
}

for variant in "${variants[@]}"; do
	say "Building variant $variant"
	case $variant in
	bare) linked bare "${BARE_POLICIES[@]}" ;;
	core) linked core ;;
	*) without "$variant" ;;
	esac
done
say "Every variant builds"
