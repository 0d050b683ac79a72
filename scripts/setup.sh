#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Fetches whatever the build, the tests and the benchmarks lack.
#
# A package is installed only if that adds to the system and changes nothing
# already there. Any other is unpacked into the cache and run from there.
# Every step checks before it acts, so an interrupted run resumes.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

BINDGEN_VERSION=0.71.1
PRIVATE=$TOOLS/root

# The groups named on the command line; see packages.txt.
groups=("${@:-build}")

# Print a line of alternatives for each package of the chosen groups.
wanted() {
	local group
	for group in "${groups[@]}"; do
		awk -v group="$group" '$1 == group { print $2 }' "$ROOT/scripts/packages.txt"
	done | if [ -n "${KERNEL_SRC:-}" ]; then grep -v '^linux-source'; else cat; fi
}

present() {
	[ -e "$PRIVATE/.unpacked/$1" ] ||
		[ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]
}

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

can_install() { [ "$(id -u)" = 0 ] || sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }; }

# Print the first of "a|b" that the archive offers.
choose() {
	local name
	for name in ${1//|/ }; do
		if LC_ALL=C apt-cache policy "$name" | grep 'Candidate: [0-9]' >/dev/null; then
			echo "$name"
			return
		fi
	done
	die "no Debian package called $1; check /etc/apt/sources.list"
}

simulate() { LC_ALL=C apt-get -s install --no-install-recommends "$@"; }

# Whether installing these would neither remove nor upgrade anything.
only_adds() {
	local plan
	plan=$(simulate "$@" 2>&1) && ! grep -qE '^(Remv |Inst [^ ]+ \[)' <<<"$plan"
}

unpack() {
	local debs=$TOOLS/debs plan deb
	say "Unpacking $* into $PRIVATE: installing would change existing packages"
	plan=$(simulate "$@") || die "apt cannot resolve $*"
	rm -rf "$debs"
	mkdir -p "$debs" "$PRIVATE/.unpacked"
	sed -n 's/^Inst \([^ ]*\) [^(]*(\([^ ]*\) .*/\1=\2/p' <<<"$plan" |
		(cd "$debs" && xargs apt-get -q -o APT::Sandbox::User="$(id -un)" download)
	for deb in "$debs"/*.deb; do dpkg -x "$deb" "$PRIVATE"; done
	rm -rf "$debs"
	(cd "$PRIVATE/.unpacked" && touch "$@")
}

fetch_packages() {
	local line name missing=() add=() aside=()
	while read -r line; do
		# Only the archive can tell which alternative this release needs.
		[[ $line == *'|'* ]] && present "${line%%|*}" && continue
		present "$line" || missing+=("$line")
	done < <(wanted)
	[ ${#missing[@]} -gt 0 ] || return 0

	can_install || die "installing packages needs root or sudo. Ask for: ${missing[*]}"
	say "Refreshing the package lists"
	as_root apt-get -qq update || say "Could not refresh them; using the old ones"
	for line in "${missing[@]}"; do
		name=$(choose "$line") || exit
		present "$name" || add+=("$name")
	done
	if [ ${#add[@]} -gt 0 ] && ! only_adds "${add[@]}"; then
		missing=("${add[@]}")
		add=()
		for name in "${missing[@]}"; do
			if only_adds "$name"; then add+=("$name"); else aside+=("$name"); fi
		done
	fi
	if [ ${#add[@]} -gt 0 ]; then
		say "Installing ${add[*]}"
		# Finish an installation that an earlier run left half done.
		[ -z "$(dpkg --audit)" ] || as_root dpkg --configure -a
		as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -q \
			--no-install-recommends --no-upgrade --no-remove "${add[@]}"
	fi
	[ ${#aside[@]} -eq 0 ] || unpack "${aside[@]}"
}

# expose NAME PROGRAM: make the private or the system PROGRAM run as NAME.
expose() {
	local link=$TOOLS/bin/$1 program=usr/bin/$2 flags=
	rm -f "$link.new"
	if [ -x "$PRIVATE/$program" ]; then
		[[ $1 == qemu-* ]] && flags="-L '$PRIVATE/usr/share/qemu' -L '$PRIVATE/usr/share/seabios'"
		cat >"$link.new" <<-EOF
			#!/bin/sh
			export LD_LIBRARY_PATH='$PRIVATE/usr/lib/x86_64-linux-gnu:$PRIVATE/usr/lib'
			export QEMU_MODULE_DIR='$PRIVATE/usr/lib/x86_64-linux-gnu/qemu'
			exec '$PRIVATE/$program' $flags "\$@"
		EOF
		chmod +x "$link.new"
	elif [ -x "/$program" ]; then
		ln -s "/$program" "$link.new"
	else
		return 0
	fi
	mv "$link.new" "$link"
}

expose_tools() {
	local name path
	for path in "$PRIVATE"/usr/bin/*; do
		[ ! -x "$path" ] || expose "${path##*/}" "${path##*/}"
	done
	for name in rustc rustdoc rustfmt cargo cargo-clippy cargo-fmt clippy-driver \
		qemu-system-x86_64; do
		expose "$name" "$name"
	done
	expose clang clang-19
}

# Elsewhere than on Debian, say what is missing instead of fetching it.
check_tools() {
	local name missing=()
	for name in gcc make flex bison bc cpio patch xz zstd rustc cargo qemu-system-x86_64 \
		busybox mkfs.ext4 mkfs.xfs numactl; do
		command -v "$name" >/dev/null || missing+=("$name")
	done
	[ -n "${KERNEL_SRC:-}" ] || missing+=("a Linux 6.12.y tree in KERNEL_SRC")
	[ ${#missing[@]} -eq 0 ] && return
	die "set-up installs packages only on Debian. Missing: ${missing[*]}.
Install your distribution's equivalents of:
$(wanted | sed 's/.*|//' | xargs | fold -sw 76 | sed 's/^/  /')"
}

fetch_bindgen() {
	[ -x "$TOOLS/bin/bindgen" ] && return
	say "Building bindgen $BINDGEN_VERSION (2 minutes); Debian 12's is too old for the kernel"
	cargo install --quiet --locked --root "$TOOLS" --target-dir "$TOOLS/bindgen-build" \
		bindgen-cli --version "$BINDGEN_VERSION"
	rm -rf "$TOOLS/bindgen-build"
}

[ "$(uname -m)" = x86_64 ] || die "Pagewise builds on x86-64 only, and this is $(uname -m)"
lock setup
mkdir -p "$TOOLS/bin"
if grep -qx 'ID=debian' /etc/os-release; then
	fetch_packages
	expose_tools
else
	check_tools
fi
fetch_bindgen
