# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Runs packages from the cache without installing them. Source it after apt.sh.
#
# Each program gets its libraries' folders written into it. It therefore needs
# no environment, and works when it is copied into a guest.

PRIVATE=$TOOLS/root
# A file for each package that was asked for: its version, then its programs.
UNPACKED=$PRIVATE/.unpacked

unpacked_version() { [ ! -f "$UNPACKED/$1" ] || head -n 1 "$UNPACKED/$1"; }

# Print NAME=VERSION for all that apt would fetch. The loader stays the
# system's, and so must the C library.
fetched_for() {
	simulate "$@" | sed -n '/^Inst libc6 /d; s/^Inst \([^ ]*\) [^(]*(\([^ ]*\) .*/\1=\2/p' | sort
}

# The same, even if apt sees no way to install them beside what is there. They are
# then resolved as for an empty system, less what this one has in that very version.
plan_for() {
	local entry
	fetched_for "$@" 2>/dev/null && return
	fetched_for -o Dir::State::status=/dev/null "$@" | while read -r entry; do
		[ "$(installed_version "${entry%=*}")" = "${entry#*=}" ] || echo "$entry"
	done
}

# unpack FOLDER PLAN NAME...: fetch the lines of PLAN into FOLDER, and unpack them.
unpack() {
	local debs=$1 lists=$PRIVATE/.lists plan entry name
	local -A version
	mapfile -t plan <<<"$2"
	shift 2
	download "$debs" "${plan[@]}" || die "cannot download $*; try 'apt-get update'"
	mkdir -p "$UNPACKED" "$lists"
	rm -f "$PRIVATE/.relocated"
	for entry in "${plan[@]}"; do version[${entry%=*}]=${entry#*=}; done
	# shellcheck disable=SC2016
	for name in "${!version[@]}"; do
		printf '%s\0' "$debs/${name}_${version[$name]//:/%3a}_"*.deb "$lists/$name"
	done | xargs -0 -n 2 -P "$JOBS" sh -c 'dpkg-deb --vextract "$1" "$0" >"$2"' "$PRIVATE"
	for name in "$@"; do
		sed -i -nE -e "1i${version[$name]}" -e 's,^\./((usr/)?s?bin/.+),\1,p' "$lists/$name"
		mv "$lists/$name" "$UNPACKED"
	done
	rm -r "$lists"
}

# Make the unpacked files find each other, wherever Debian has put them.
relocate() {
	local folders file old
	[ -d "$UNPACKED" ] && [ "$(cat "$PRIVATE/.relocated" 2>/dev/null)" != "$PRIVATE" ] || return 0
	find "$PRIVATE" -lname '/*' -printf '%p\0%l\0' | while read -rd '' file && read -rd '' old; do
		[ ! -e "$PRIVATE$old" ] || ln -sfrn "$PRIVATE$old" "$file"
	done
	folders=$(find "$PRIVATE" -name 'lib*.so*' -printf '%h\n' | sort -u)
	find "$PRIVATE" -type f \( -perm -u+x -o -name '*.so*' \) -print0 | while read -rd '' file; do
		# Scripts and static programs have nothing to change.
		[ -n "$(patchelf --print-needed "$file" 2>/dev/null)" ] || continue
		old=$(patchelf --print-rpath "$file" | tr : '\n')
		patchelf --set-rpath "$(printf '%s\n' "$folders" "$old" | awk 'NF && !seen[$0]++' |
			paste -sd :)" "$file"
	done
	echo "$PRIVATE" >"$PRIVATE/.relocated"
}

# Print the path of each program that was asked for.
private_programs() {
	local program
	[ -d "$UNPACKED" ] || return 0
	find "$UNPACKED" -type f -exec tail -q -n +2 {} + | while read -r program; do
		[ ! -x "$PRIVATE/$program" ] || echo "$PRIVATE/$program"
	done
}

# expose NAME PROGRAM: make PROGRAM run as NAME.
expose() {
	local new=$TOOLS/bin/.new
	rm -f "$new"
	if [[ $2 == "$PRIVATE"/*/qemu-system-* ]]; then
		# Its firmware is part unpacked and part installed.
		cat >"$new" <<-EOF
			#!/bin/bash
			root=${PRIVATE@Q}
			export QEMU_MODULE_DIR=\$root/usr/lib/x86_64-linux-gnu/qemu
			exec ${2@Q} -L "\$root/usr/share/qemu" -L "\$root/usr/share/seabios" \\
				-L /usr/share/qemu -L /usr/share/seabios "\$@"
		EOF
		chmod +x "$new"
	else
		ln -s "$2" "$new"
	fi
	mv -T "$new" "$TOOLS/bin/$1"
}

# Fill $TOOLS/bin, which the scripts search first.
expose_tools() {
	local name path
	local -A program
	# Debian's own, ahead of a rustup toolchain that may lack rust-src.
	for name in rustc rustdoc rustfmt cargo cargo-clippy cargo-fmt clippy-driver \
		qemu-system-x86_64 clang-19; do
		[ ! -x "/usr/bin/$name" ] || program[$name]=/usr/bin/$name
	done
	while read -r path; do program[${path##*/}]=$path; done < <(private_programs)
	[ -z "${program[clang-19]:-}" ] || program[clang]=${program[clang-19]}
	for name in "${!program[@]}"; do expose "$name" "${program[$name]}"; done
	# An unpacked compiler looks for the library's source beside itself.
	path=usr/lib/rustlib/src
	[ ! -d "$PRIVATE/${path%/*}" ] || [ -e "$PRIVATE/$path" ] || ln -sfn "/$path" "$PRIVATE/$path"
}
