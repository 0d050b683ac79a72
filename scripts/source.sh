# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Finds the Linux source, keeps an untouched copy in the cache, and patches others.
# Source it after lib.sh.

DEBIAN_TARBALL=/usr/src/linux-source-6.12.tar.xz

# Print a name that changes whenever the chosen source does.
source_id() {
	if [ -z "${KERNEL_SRC:-}" ]; then
		[ -f "$DEBIAN_TARBALL" ] ||
			die "$DEBIAN_TARBALL is missing: install linux-source-6.12 or set KERNEL_SRC"
		echo "debian-$(dpkg-query -W -f '${Version}' linux-source-6.12)"
		return
	fi
	if [ ! -f "$KERNEL_SRC/Kbuild" ] || [ ! -f "$KERNEL_SRC/mm/vmscan.c" ]; then
		die "KERNEL_SRC=$KERNEL_SRC is not a Linux source tree"
	fi
	local version
	version=$(awk '/^(VERSION|PATCHLEVEL|SUBLEVEL) =/ { v = v sep $3; sep = "." }
		END { print v }' "$KERNEL_SRC/Makefile")
	[[ $version == 6.12.* ]] ||
		die "KERNEL_SRC=$KERNEL_SRC is Linux $version; the patches need 6.12.y"
	echo "linux-$version-$(find -H "$KERNEL_SRC" -name .git -prune -o -type f \
		-printf '%P %s %T@\n' | LC_ALL=C sort | digest)"
}

# Set KERNELS to the source's cache folder and PRISTINE to the copy inside it.
fetch_source() {
	local id
	id=$(source_id) || exit
	KERNELS=$CACHE/kernel/$id
	PRISTINE=$KERNELS/pristine
	[ -d "$PRISTINE" ] && return
	(
		lock source
		[ -d "$PRISTINE" ] && exit
		say "Unpacking the Linux source ($id)"
		rm -rf "$PRISTINE.part"
		mkdir -p "$PRISTINE.part"
		if [ -z "${KERNEL_SRC:-}" ]; then
			xz -T0 -dc "$DEBIAN_TARBALL" | tar -x -C "$PRISTINE.part" --strip-components=1
		else
			tar -c -C "$KERNEL_SRC" --exclude=./.git . | tar -x -C "$PRISTINE.part"
			chmod -R u+w "$PRISTINE.part"
			# The user's tree may have been built in.
			make -s -C "$PRISTINE.part" mrproper
		fi
		mv "$PRISTINE.part" "$PRISTINE"
	)
}

# linked_tree TREE: make it of hard links to the pristine source, unless it is there.
linked_tree() {
	[ ! -d "$1" ] || return 0
	rm -rf "$1.part"
	cp -al "$PRISTINE/." "$1.part"
	mv "$1.part" "$1"
}

# apply_patch TREE PATCH. The lines around a hook differ between stable releases. A
# hunk that replaces a line is anchored by that line, so it may do without them.
apply_patch() {
	local apply=(patch -s -f --no-backup-if-mismatch -d "$1") rejects=$1/.rejects
	rm -f "$rejects"
	"${apply[@]}" -p1 -r "$rejects" <"$2" >/dev/null && return
	[ -s "$rejects" ] && awk '/^@@/ { hunks++; new = 1 } /^-[^-]/ { anchored += new; new = 0 }
		END { exit hunks != anchored }' "$rejects" && "${apply[@]}" -p0 -F3 <"$rejects"
}

# sync_series TREE [PATCH...]: apply the patches to the side, then replace only
# the files of TREE that differ.
sync_series() {
	local tree=$1 stage=$1/.stage file patch
	shift
	rm -rf "$stage"
	mkdir "$stage"
	touch "$tree/.patched"
	sed -n 's|^diff --git a/.* b/||p' /dev/null "$@" | sort -u >"$tree/.wanted"
	sort -u -o "$tree/.patched" "$tree/.patched" "$tree/.wanted"
	while read -r file; do
		[ ! -f "$PRISTINE/$file" ] || (cd "$PRISTINE" && cp --parents "$file" "$stage")
	done <"$tree/.patched"
	for patch in "$@"; do
		apply_patch "$stage" "$patch" ||
			die "$(basename "$patch") does not apply to this Linux source"
	done
	while read -r file; do
		cmp -s "$stage/$file" "$tree/$file" && continue
		rm -f "$tree/$file"
		[ ! -f "$stage/$file" ] || (cd "$stage" && cp --parents "$file" "$tree")
	done <"$tree/.patched"
	mv "$tree/.wanted" "$tree/.patched"
	rm -rf "$stage"
}

# patched_objects TREE: print the objects of Linux's own C files that the series changes.
patched_objects() {
	sed -n '\|^mm/pagewise/|d; s|sched/cputime|sched/build_policy|; s/\.c$/.o/p' "$1/.patched"
}

# kmake TREE ARGS...: run Kbuild on that tree of the cache. The objects sit
# directly below the source, which keeps recorded paths relative, so one
# tree's objects can seed another's.
kmake() {
	local name=$1 compiler=()
	shift
	# Rust code can be built with KASAN only when the C side uses Clang.
	[[ $name == debug* ]] && compiler=(CC=clang)
	env -u MAKEFLAGS -u MAKELEVEL -u MFLAGS -u KERNEL_SRC -u CONFIG \
		make --no-print-directory -C "$KERNELS/$name" O=obj "${compiler[@]}" LOCALVERSION= \
		KBUILD_BUILD_USER=pagewise KBUILD_BUILD_HOST=pagewise \
		KBUILD_BUILD_TIMESTAMP=2026-01-01 KBUILD_BUILD_VERSION=1 "$@"
}
