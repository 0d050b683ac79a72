#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds fsx, the file system exerciser that ncc's tests run, into the cache.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

FSX_VERSION=0.3.2

lock fsx
[ -x "$TOOLS/bin/fsx" ] && exit
say "Building fsx $FSX_VERSION (1 minute)"
# Only fsx and its random numbers run hot.
cargo install --quiet --locked --root "$TOOLS" --target-dir "$TOOLS/fsx-build" \
	--config profile.release.opt-level=0 \
	--config profile.release.package.fsx.opt-level=1 \
	--config profile.release.package.rand_core.opt-level=1 \
	--config profile.release.package.rand_xorshift.opt-level=1 \
	fsx --version "$FSX_VERSION"
rm -rf "$TOOLS/fsx-build"
