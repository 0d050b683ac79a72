#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds Linux's own mm and cgroup selftests into build/selftests/.
# The stock kernel must have been built: they use its tree and headers.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"

fetch_source
lock stock
tree=$KERNELS/stock
out=$tree/obj/selftests-$(digest <"$0")
[ -f "$tree/obj/.kernel-key" ] || die "the stock kernel is missing: run 'make stock'"

# build GROUP OPTIMISATION [TARGET...]
build() {
	env -u MAKEFLAGS make -s -j"$JOBS" -C "$tree/tools/testing/selftests/$1" "${@:3}" \
		OUTPUT="$out.part" KHDR_INCLUDES="-isystem $tree/obj/usr/include" \
		USERCFLAGS="$2 -w" CAN_BUILD_I386=0 >/dev/null
}

if [ ! -d "$out" ]; then
	say "Building the kernel's selftests (2 minutes)"
	kmake stock -s -j"$JOBS" headers
	mkdir -p "$out.part"
	use_unpacked_libraries
	build mm -O1
	# The optimiser would remove the allocations that these fill their cgroups with.
	build cgroup -O0 "$out.part"/test_{memcontrol,kmem}
	# A twin that fills its memory with ones, since amsqm frees pages of zeros.
	from=$tree/tools/testing/selftests/cgroup
	sed 's/\*ptr = 0;/*ptr = 1;/' "$from/test_memcontrol.c" |
		gcc -w -D_GNU_SOURCE -I"$from" -isystem "$tree/obj/usr/include" \
			-o "$out.part/filled_memcontrol" -x c - "$from/cgroup_util.c" -pthread
	mv "$out.part" "$out"
fi
mkdir -p "$BUILD"
ln -sfn "$out" "$BUILD/selftests"
