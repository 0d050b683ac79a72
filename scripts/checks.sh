# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The checks that packages.txt names. Each runs in an empty folder, and says on
# failure what is wrong.

# starts PROGRAM: it has no harmless option that succeeds, but it must load.
starts() {
	local status=0 said
	said=$("$1" --help 2>&1) || status=$?
	[ "$status" -lt 126 ] && [[ $said != *'not found (required by'* ]] && return
	echo "$said"
	return 1
}

# c_builds HEADER [LIBRARY]
c_builds() {
	printf '#include <%s>\nint main(void) { return 0; }\n' "$1" >check.c
	gcc check.c -o check "${@:2}" && ./check
}

# The same, for a library that may have been unpacked.
library_builds() (
	use_unpacked_libraries
	c_builds "$@"
)

rust_builds() {
	local needed found
	needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$ROOT/Cargo.toml")
	found=$(rustc --version) || return
	printf '%s\n' "rustc $needed" "$found" | sort -CV || die "$found is older than $needed"
	echo 'fn main() {}' >check.rs
	rustc check.rs && ./check
}

rust_has_source() {
	ls "${RUST_LIB_SRC:-$(rustc --print sysroot)/lib/rustlib/src/rust/library}/core/src/lib.rs"
}

# Parsing a header is what makes it load libclang.
bindgen_parses() {
	echo 'int pagewise;' >check.h
	bindgen check.h | grep 'mut pagewise'
}

# A stopped machine with the accelerator, firmware and devices that guests use.
qemu_starts() {
	qemu-system-x86_64 -nodefaults -no-user-config -display none -nic none -accel tcg -S \
		-option-rom linuxboot_dma.bin -device virtio-serial-pci \
		-virtfs local,security_model=none,mount_tag=check,path=. \
		-object memory-backend-ram,id=disk,size=1M -device ivshmem-plain,memdev=disk \
		-monitor stdio <<<quit >/dev/null
}

busybox_is_static() {
	busybox true || return
	! ldd "$(command -v busybox)" 2>&1 | grep '=>' ||
		die "$(command -v busybox) needs those libraries, and a guest starts without any"
}
