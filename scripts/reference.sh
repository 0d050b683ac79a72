#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the smallest Linux on the host, for a guest's objects to be compared with.
#
#   build/reference/built  the object tree
#   build/reference/disk   Kbuild's commands for its C files, all that they read, and the compiler

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"

build() {
	say "Building the reference kernel (3 minutes)"
	rm -rf "$out"
	mkdir -p "$out/built"
	for target in tinyconfig vmlinux; do
		env -i PATH=/usr/bin:/bin make -s -j"$(nproc)" -C "$PRISTINE" O="$out/built" $target >/dev/null
	done
	touch "$out/done"
}

# Kbuild's records of the objects: a command, and then the files that it read.
records() { find "$out/built" -name '.*.o.cmd' -not -path '*/scripts/*' -exec cat {} +; }

stage() {
	local disk=$out/disk
	rm -rf "$disk"
	mkdir -p "$disk/source" "$disk/compiler"
	# Each line is an object's name and its command. The version's object is made to differ.
	records | sed -n "s|$PRISTINE|source|g; s/^savedcmd_\([^ ]*\) := \(gcc .*\.c\) *$/\1 \2/p" |
		grep -v '^init/version' | sort >"$disk/commands"
	records | sed -En "s#^(source_[^ ]* :=| ) $PRISTINE/([^ ]*).*#\2#p" | sort -u |
		(cd "$PRISTINE" && xargs realpath -s --relative-to=. | sort -u |
			xargs cp --parents -t "$disk/source")
	(cd "$out/built" && find . \( -type d -o -name '*.[ch]' \) -not -path './source*' -print0 |
		tar --null --no-recursion -T - -c) | tar -x -C "$disk"
	cp "$(gcc -print-prog-name=cc1)" "$disk/compiler"
}

fetch_source
lock reference
out=$KERNELS/reference-$(gcc --version | digest)
[ -f "$out/done" ] || build
stage
mkdir -p "$BUILD"
ln -sfn "$out" "$BUILD/reference"
