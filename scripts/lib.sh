# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Paths and helpers shared by the scripts. Source it; do not run it.

set -euo pipefail

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
BUILD=$ROOT/build
# Outside the checkout, so that a fresh clone reuses the kernels.
CACHE=${PAGEWISE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/pagewise}
TOOLS=$CACHE/tools
JOBS=${JOBS:-$(nproc)}

# Set-up links the toolchain here, and what it has unpacked.
export PATH=$TOOLS/bin:$PATH:/usr/sbin:/sbin

say() { printf '==> %s\n' "$*" >&2; }
die() {
	printf 'error: %s\n' "$*" >&2
	exit 1
}

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Let the compiler find the libraries that set-up has unpacked instead of installing.
use_unpacked_libraries() {
	export CPATH=$TOOLS/root/usr/include LIBRARY_PATH=$TOOLS/root/usr/lib/x86_64-linux-gnu
}

# Print a short hash of standard input.
digest() { sha256sum | cut -c1-16; }

# Hold the named lock until the script exits. Checkouts share the cache.
lock() {
	local fd
	mkdir -p "$CACHE/locks"
	exec {fd}>"$CACHE/locks/$1"
	flock -n "$fd" && return
	say "Waiting for another build to finish with '$1'"
	flock "$fd"
}

# Print clippy's flags. Only 1.85 wants brackets around a shift in `a | b << c`.
clippy_flags() {
	echo -Dwarnings
	[[ $(rustc --version) != 'rustc 1.85.'* ]] || echo -Aclippy::precedence
}

# Print the series' patch files, in order.
series() { find "$ROOT/patches" -name '*.patch' | LC_ALL=C sort; }
