#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs one of the style checks that tests/lint/suite.toml lists.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"

cd "$ROOT"

# sources PATTERN: the project's own files of that name, each ended by a NUL.
sources() {
	find . \( -path ./.git -o -path ./build -o -path ./linux -o -path ./target \) -prune \
		-o -type f -name "$1" -print0
}

# A new file needs no MAINTAINERS entry while the series is out of tree.
checkpatch() {
	# Inside a git checkout, checkpatch would take a tracked patch for source.
	GIT_DIR=/nonexistent xargs -0 -r perl "$PRISTINE/scripts/checkpatch.pl" --root "$PRISTINE" \
		--quiet --show-types --ignore FILE_PATH_CHANGES "$@"
}

case ${1:-} in
rustfmt)
	cargo fmt --all --check
	# By name: rustfmt does not find the modules that a macro declares.
	find rust/module -name '*.rs' ! -name '*_generated.rs' -print0 |
		xargs -0 rustfmt --edition 2021 --check
	;;
clippy) clippy_flags | xargs cargo clippy --quiet --release --workspace --all-targets -- ;;
checkpatch)
	fetch_source
	sources '*.patch' | checkpatch
	sources '*.[ch]' | grep -zv /sys/helpers.c | checkpatch --file
	# Its one macro defines a function, which cannot stand in parentheses.
	sources helpers.c | checkpatch --file --ignore COMPLEX_MACRO
	;;
shellcheck) sources '*.sh' | xargs -0 shellcheck -x .ci/run packaging/*{inst,rm,generator} ;;
*) die "usage: $0 rustfmt|clippy|checkpatch|shellcheck" ;;
esac
