#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Moves the patch series between patches/ and a git work tree of Linux.
#
#   series.sh tree     create the work tree, with a commit for each patch
#   series.sh export   regenerate patches/ from the work tree's commits

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"

TREE=${KERNEL_TREE:-$ROOT/linux}
# The parts of Linux that a memory policy has any business in.
PARTS=(arch/x86 block drivers/base fs include init kernel lib mm rust scripts .clang-format MAINTAINERS)

create_tree() {
	local patches
	[ ! -e "$TREE" ] || die "$TREE exists; remove it to start again from patches/"
	fetch_source
	mkdir -p "$TREE"
	(cd "$PRISTINE" && cp -a --parents "${PARTS[@]}" "$TREE")
	git -C "$TREE" init -q -b pagewise
	git -C "$TREE" -c core.compression=0 add -f .
	git -C "$TREE" -c gc.auto=0 commit -qm "Linux 6.12"
	git -C "$TREE" tag base
	mapfile -t patches < <(series)
	[ ${#patches[@]} -eq 0 ] || git -C "$TREE" -c gc.auto=0 am -q "${patches[@]}"
	say "Edit and commit in $TREE, then run 'make patches'"
}

export_series() {
	[ -e "$TREE/.git" ] || die "no work tree at $TREE; run 'make linux' first"
	git -C "$TREE" diff --quiet HEAD || die "$TREE has changes that are not committed"
	rm -rf "$BUILD/patches"
	git -C "$TREE" format-patch -q --no-numbered --zero-commit --no-signature --no-renames \
		-o "$BUILD/patches" base..HEAD
	# The cover letter is no commit, and stays.
	rm -f "$ROOT"/patches/*.patch
	mv "$BUILD"/patches/*.patch "$ROOT/patches"
}

case ${1:-} in
tree) create_tree ;;
export) export_series ;;
*) die "usage: $0 tree|export" ;;
esac
