#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the Cargo workspace and puts its programs in build/bin/.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

cd "$ROOT"
cargo build --release --workspace
mkdir -p "$BUILD/bin"
find target/release -maxdepth 1 -type f -executable -exec ln -f -t "$BUILD/bin" {} +
# The command looks for QEMU beside itself first: set-up may have kept it private.
ln -sf "$(command -v qemu-system-x86_64)" "$BUILD/bin/qemu-system-x86_64"
