#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds what the tests need, then runs the named suites, or all of them.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

build() {
	"$ROOT/scripts/$1" "${@:2}" && return
	echo "FAIL build: scripts/$*"
	echo "0 passed, 1 failed"
	exit 1
}

build setup.sh build demo test
build fsx.sh
build tools.sh
build kernel.sh release
build kernel.sh debug
cd "$ROOT"
exec "$BUILD/bin/pagewise-test" "$@"
