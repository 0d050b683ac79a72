#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the smallest Linux on the host, for a guest's build to be compared with.
#
#   build/reference/start  configured, with Kbuild's own tools, and build.sh
#   build/reference/built  a copy in which build.sh has run

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"

fetch_source
lock reference
out=$KERNELS/reference-$(gcc --version | digest)
if [ ! -f "$out/done" ]; then
	say "Building the reference kernel (3 minutes)"
	rm -rf "$out"
	mkdir -p "$out/start"
	cat >"$out/start/build.sh" <<-END
		exec env -i PATH=/usr/bin:/bin make -s -j2 -C '$PRISTINE' O="\$PWD" KBUILD_BUILD_VERSION=1 \\
			KBUILD_BUILD_USER=a KBUILD_BUILD_HOST=b KBUILD_BUILD_TIMESTAMP=2026-01-01 "\${@:-vmlinux}"
	END
	(cd "$out/start" && sh build.sh tinyconfig >/dev/null && sh build.sh prepare)
	cp -a "$out/start" "$out/built"
	(cd "$out/built" && sh build.sh)
	touch "$out/done"
fi
mkdir -p "$BUILD"
ln -sfn "$out" "$BUILD/reference"
