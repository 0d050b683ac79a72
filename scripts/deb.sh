#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds three Debian packages in build/deb/: the patched kernel, through its
# own bindeb-pkg; the module for that kernel; and the command.
#
# The kernel takes KERNEL_CONFIG, or else the running kernel's configuration.
# "deb.sh check" compiles only the patched files and the module, and packs nothing.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"

KERNEL_CONFIG=${KERNEL_CONFIG:-/boot/config-$(uname -r)}
OUT=$BUILD/deb
MAINTAINER="${DEBFULLNAME:-pagewise} <${DEBEMAIL:-pagewise@localhost}>"

# The tree is hard links to the pristine source, which are replaced, never written to.
prepare_tree() {
	local patches
	linked_tree "$tree"
	mapfile -t patches < <(series)
	sync_series "$tree" "${patches[@]}"
}

# Rust rules out MODVERSIONS, and a distribution's signing keys are not here.
configure() {
	local option
	mkdir -p "$tree/obj"
	xz -dcf "$KERNEL_CONFIG" >"$tree/obj/.config"
	"$tree/scripts/config" --file "$tree/obj/.config" \
		-e MODULES -e MODULE_UNLOAD -e RUST -e PAGEWISE -d MODVERSIONS \
		-d LOCALVERSION_AUTO --set-str LOCALVERSION -pagewise \
		-u SYSTEM_TRUSTED_KEYS -u SYSTEM_REVOCATION_KEYS -u MODULE_SIG_KEY
	kmake server -s olddefconfig
	for option in RUST PAGEWISE; do
		grep -qx "CONFIG_$option=y" "$tree/obj/.config" ||
			die "$KERNEL_CONFIG rules out CONFIG_$option; see 'depends on' in its Kconfig entry"
	done
}

copy_module() {
	mkdir -p "$1"
	(cd "$ROOT" && cp -r --parents Kbuild rust/module rust/policy/src "$1")
}

# The packages reuse these objects.
check() {
	local objects exports
	mapfile -t objects < <(patched_objects "$tree")
	say "Compiling the patched files and the module for $KERNEL_CONFIG"
	kmake server -s -j"$JOBS" modules_prepare
	kmake server -s -j"$JOBS" mm/pagewise/ "${objects[@]}"
	rm -rf "$BUILD/deb-check"
	copy_module "$BUILD/deb-check"
	# Only a whole kernel has the Module.symvers in which Kbuild looks these up.
	exports=$(nm "$tree"/obj/mm/pagewise/*.o | sed -n 's/.* __export_symbol_//p' | xargs)
	kmake server -s M="$BUILD/deb-check" hook-exports="$exports" pagewise.o
	say "They compile"
}

# package NAME DEPENDS DESCRIPTION: pack the files in $stage/NAME.
package() {
	local dir=$stage/$1 script
	mkdir -p "$dir/DEBIAN"
	for script in "$ROOT/packaging/${1%-"$release"}".p*{inst,rm}; do
		[ -f "$script" ] || continue
		sed "s/@RELEASE@/$release/g" "$script" >"$dir/DEBIAN/${script##*.}"
		chmod 755 "$dir/DEBIAN/${script##*.}"
	done
	[ ! -d "$dir/etc" ] || find "$dir/etc" -type f -printf '/etc/%P\n' >"$dir/DEBIAN/conffiles"
	cat >"$dir/DEBIAN/control" <<-EOF
		Package: $1
		Version: $version
		Architecture: amd64
		Section: admin
		Priority: optional
		Maintainer: $MAINTAINER
		Installed-Size: $(du -sk "$dir" | cut -f1)
		$2
		Description: $3
	EOF
	dpkg-deb --root-owner-group -Zzstd --build "$dir" "$OUT" >/dev/null
}

package_kernel() {
	say "Building Linux for $KERNEL_CONFIG (a distribution's configuration takes hours on 2 cores)"
	rm -f "$tree"/*.deb
	DEB_BUILD_PROFILES="pkg.linux-upstream.nokernelheaders pkg.linux-upstream.nokerneldbg" \
		KDEB_CHANGELOG_DIST=unstable KDEB_PKGVERSION=$version \
		kmake server -s -j"$JOBS" bindeb-pkg
	release=$(cat "$tree/obj/include/config/kernel.release")
	mv "$tree/linux-image-${release}_${version}_amd64.deb" "$OUT"
}

package_module() {
	local name=pagewise-module-$release
	copy_module "$stage/source"
	kmake server -s M="$stage/source" modules
	kmake server -s M="$stage/source" INSTALL_MOD_PATH="$stage/$name" INSTALL_MOD_STRIP=1 \
		DEPMOD=true modules_install
	package "$name" "Depends: linux-image-$release (= $version), kmod" \
		"Pagewise memory policies for Linux $release"
}

package_command() {
	DESTDIR=$stage/pagewise PREFIX=/usr "$ROOT/scripts/install.sh" install 2>/dev/null
	# Other machines have neither this one's QEMU nor a use for the debug kernel.
	rm -rf "$stage/pagewise/usr/lib/pagewise/debug"
	find "$stage/pagewise/usr/lib/pagewise/bin" -type l -delete
	install -D -m 644 -t "$stage/pagewise/etc" "$ROOT/packaging/pagewise.toml"
	package pagewise "Depends: libc6 (>= $(getconf GNU_LIBC_VERSION | cut -d' ' -f2)), libgcc-s1, kmod
Suggests: qemu-system-x86, busybox-static, e2fsprogs, xfsprogs, numactl, linux-source-6.12" \
		"command that controls and measures the Pagewise memory policies"
}

[[ ${1:-check} == check ]] || die "usage: $0 [check]"
[ -f "$KERNEL_CONFIG" ] || die "$KERNEL_CONFIG is missing; name a kernel configuration in KERNEL_CONFIG"
umask 022
fetch_source
lock server
tree=$KERNELS/server
stage=$OUT/.stage
prepare_tree
configure
if [ $# -gt 0 ]; then
	check
	exit
fi
# The time makes each build an upgrade of the one before.
version=$("$BUILD/bin/pagewise" --version | cut -d' ' -f2)-$(date -u +%Y%m%d%H%M%S)
rm -rf "$OUT"
mkdir -p "$stage"
package_kernel
package_module
package_command
rm -rf "$stage"
say "Built in $OUT:"
ls "$OUT"
