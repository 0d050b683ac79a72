#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Fetches what the groups in packages.txt lack, and then tries each tool.
# usage: setup.sh [--unpack-all] [GROUP...]
#
# A package is installed only if that adds to the system and changes nothing
# already there. Any other is unpacked into the cache and run from there.
# Every step checks before it acts, so an interrupted run resumes.
#
# --unpack-all tests the second way. It installs nothing, and unpacks whatever
# can be, with all that it needs, as if the machine had none of it.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/source.sh
. "$ROOT/scripts/source.sh"
# shellcheck source=scripts/fragments.sh
. "$ROOT/scripts/fragments.sh"
# shellcheck source=scripts/apt.sh
. "$ROOT/scripts/apt.sh"
# shellcheck source=scripts/private.sh
. "$ROOT/scripts/private.sh"
# shellcheck source=scripts/checks.sh
. "$ROOT/scripts/checks.sh"

BINDGEN_VERSION=0.71.1
# Where downloads are kept. Without it, they go once they are unpacked.
DEBS=${PAGEWISE_DEBS:-}

# Print "ALTERNATIVES CHECK" for each package of the chosen groups.
wanted() {
	awk -v groups=" ${groups[*]} " -v own_source="${KERNEL_SRC:-}" '
		!/^#/ && NF && index(groups, " " $1 " ") && !seen[$2]++ {
			if (own_source != "" && $2 ~ /^linux-source/)
				$2 = "KERNEL_SRC|-"
			$1 = ""
			print
		}' "$ROOT/scripts/packages.txt"
}

on_debian() { grep -qsx 'ID=debian' /etc/os-release; }

can_install() { [ "$(id -u)" = 0 ] || sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }; }

present() { first_with installed_version "$1" || first_with unpacked_version "$1"; } >/dev/null

# choose ALTERNATIVES...: set $names to the packages on offer, and $rooted to
# those of them that cannot run from the cache.
choose() {
	local line name
	names=() rooted=()
	for line in "$@"; do
		if name=$(first_with offered_version "$line"); then
			names+=("$name")
			[[ $line != *! ]] || rooted+=("$name")
		elif [[ $line != *- ]]; then
			die "no Debian package called ${line%!}; check apt's sources"
		fi
	done
}

# unpack_from PLAN NAME...
unpack_from() {
	unpack "${DEBS:-$TOOLS/debs}" "$@"
	rm -rf "$TOOLS/debs"
}

fetch_packages() {
	local line name plan missing=() aside=() add=() needed=
	while read -r line _; do
		present "$line" && continue
		missing+=("$line")
		[[ $line == *- ]] || needed+=" ${line%!}"
	done < <(wanted)
	[ -n "$needed" ] || return 0

	can_install || die "installing packages needs root or sudo. Ask for:$needed"
	refresh_lists
	choose "${missing[@]}"
	mapfile -t aside < <(disturbing "${names[@]}")
	for name in "${names[@]}"; do
		if [[ " ${aside[*]} " != *" $name "* ]]; then
			add+=("$name")
		elif [[ " ${rooted[*]} " == *" $name "* ]]; then
			die "installing $name would change $(disturbed_by "$name" | xargs)," \
				"which set-up never does. If you agree, run: apt-get install $name"
		fi
	done
	# Unpack first, so that no toolchain is left half here and half there.
	if [ ${#aside[@]} -gt 0 ]; then
		say "Unpacking ${aside[*]} into $PRIVATE: installing would change existing packages"
		plan=$(plan_for "${aside[@]}") || die "apt cannot resolve ${aside[*]}"
		unpack_from "$plan" "${aside[@]}"
	fi
	[ ${#add[@]} -eq 0 ] || install_packages "${add[@]}"
}

unpack_all() {
	local lines loose all base plan
	APT+=(-o Dir::State::status=/dev/null)
	[ -n "$(offered_version libc6)" ] || refresh_lists
	mapfile -t lines < <(wanted | awk '$1 !~ /-$/ { print $1 }')
	choose "${lines[@]}"
	mapfile -t loose < <(printf '%s\n' "${names[@]}" "${rooted[@]}" | sort | uniq -u)
	all=$(fetched_for "${names[@]}")
	base=$(fetched_for "${rooted[@]}")
	# What the rooted packages bring stays the system's, unless it is asked for.
	plan=$(grep -vxF "$base" <<<"$all" && grep "$(printf '^%s=\n' "${loose[@]}")" <<<"$all")
	say "Unpacking ${loose[*]} into $PRIVATE"
	unpack_from "$(sort -u <<<"$plan")" "${loose[@]}"
}

# try NAME CHECK: print what is wrong, if anything is.
try() {
	local folder said
	folder=$(mktemp -d)
	said=$(cd "$folder" && eval "$2" 2>&1 </dev/null) ||
		printf '%s does not work. "%s" said:\n%s\n' "$1" "$2" "    ${said//$'\n'/$'\n'    }"
	rm -rf "$folder"
}

try_tools() {
	local line check faults
	faults=$(wanted | while read -r line check; do try "${line%%[>|!]*}" "$check"; done)
	[ -n "$faults" ] || return 0
	echo "$faults" >&2
	on_debian || die "set-up installs packages only on Debian. Install your distribution's
equivalents of those above, and give a Linux 6.12.y tree in KERNEL_SRC."
	die "nothing is built until those work. Reinstall the package, or if it was
unpacked, remove $TOOLS and try again."
}

fetch_bindgen() {
	local faults
	if first_with installed_version 'bindgen>=0.71' >/dev/null; then
		expose bindgen /usr/bin/bindgen
	elif [ ! -x "$TOOLS/bin/bindgen" ]; then
		say "Building bindgen $BINDGEN_VERSION (1 minute); Debian 12's is too old for the kernel"
		cargo install --quiet --locked --root "$TOOLS" --target-dir "$TOOLS/bindgen-build" \
			--config profile.release.opt-level=0 --no-default-features --features runtime \
			bindgen-cli --version "$BINDGEN_VERSION"
		rm -rf "$TOOLS/bindgen-build"
	fi
	faults=$(try bindgen bindgen_parses)
	[ -z "$faults" ] || die "$faults"
}

# The command and the guests look beside the command first.
link_private_programs() {
	local path
	mkdir -p "$BUILD/bin"
	private_programs | while read -r path; do ln -sf "$TOOLS/bin/${path##*/}" "$BUILD/bin"; done
}

fetch=fetch_packages
[ "${1:-}" != --unpack-all ] || { fetch=unpack_all && shift; }
groups=("${@:-build}")
for group in "${groups[@]}"; do
	grep -q "^$group	" "$ROOT/scripts/packages.txt" || die "packages.txt has no group called $group"
done
options=$(user_options)
! grep -qx CONFIG_DEBUG_INFO_BTF=y <<<"$options" || groups+=(btf)
[ "$(uname -m)" = x86_64 ] || die "Pagewise builds on x86-64 only, and this is $(uname -m)"

lock setup
mkdir -p "$TOOLS/bin"
if on_debian; then
	"$fetch"
	relocate
	expose_tools
fi
try_tools
[ "$fetch" = fetch_packages ] || exit 0
link_private_programs
[[ " ${groups[*]} " != *" build "* ]] || fetch_bindgen
