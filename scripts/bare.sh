#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs make in a bare Debian root, on a fresh clone of HEAD and with an empty cache.
# usage: bare.sh RELEASE "PACKAGE..." KEEP TARGET...
#
# RELEASE is 12, 13 or a code name. The root has only apt, make and the packages,
# where NAME/backports takes one from there. It is removed unless KEEP names a
# folder for it. Each of the three may be empty.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

# What lets this machine reach its mirrors.
SETTINGS=(/etc/resolv.conf /etc/hosts /usr/local/share/ca-certificates)
VARIABLES=(http_proxy https_proxy no_proxy JOBS TEST_JOBS TERM)

# inside COMMAND...: its mounts and processes end with it. The scripts of packages
# run there as root, so they get neither this machine's disks nor its sysctls.
inside() {
	local name variables=(HOME=/root PATH=/usr/sbin:/usr/bin:/sbin:/bin)
	for name in "${VARIABLES[@]}"; do
		[ -z "${!name:-}" ] || variables+=("$name=${!name}")
	done
	# shellcheck disable=SC2016
	as_root unshare --mount --pid --kill-child sh -ec '
		mount --bind "$0" "$0"
		mount -t tmpfs -o mode=755 dev "$0/dev"
		mkdir "$0/dev/pts" && mkdir -m 1777 "$0/dev/shm"
		mount -t devpts -o newinstance,ptmxmode=666 devpts "$0/dev/pts"
		for name in null zero full random urandom tty kvm fd stdin stdout stderr; do
			[ ! -e "/dev/$name" ] || cp -a "/dev/$name" "$0/dev"
		done
		ln -s pts/ptmx "$0/dev/ptmx"
		mount -t sysfs -o ro sysfs "$0/sys"
		mount -t proc proc "$0/proc"
		mount --bind -o ro "$0/proc/sys" "$0/proc/sys"
		chroot "$0" env -i "$@"' "$root" "${variables[@]}" "$@"
}

create_root() {
	local path
	say "Fetching a bare Debian $suite into $root"
	as_root mmdebstrap --quiet --variant=minbase --include=make "$suite" "$root"
	for path in "${SETTINGS[@]}"; do
		[ ! -e "$path" ] || as_root cp -RL --parents --remove-destination "$path" "$root"
	done
	# No package may start a service.
	printf '#!/bin/sh\nexit 101\n' | as_root install /dev/stdin "$root/usr/sbin/policy-rc.d"
}

add_packages() {
	[ $# -gt 0 ] || return 0
	if [[ $* == */backports* ]]; then
		sed -n "s/ $suite / $suite-backports /p" "$root/etc/apt/sources.list" |
			as_root tee "$root/etc/apt/sources.list.d/backports.list" >/dev/null
	fi
	inside apt-get -qq update
	inside DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends \
		"${@/%\/backports//$suite-backports}" >/dev/null
}

[ $# -ge 4 ] || die "usage: $0 RELEASE \"PACKAGE...\" KEEP TARGET..."
case $1 in
12) suite=bookworm ;;
13 | '') suite=trixie ;;
[a-z]*) suite=$1 ;;
*) die "RELEASE is 12, 13 or a code name, not $1" ;;
esac
read -ra packages <<<"$2"
keep=$3
shift 3
[ -z "$keep" ] || [ ! -e "$keep" ] || die "KEEP=$keep exists; name a new folder"
[ -z "$(git -C "$ROOT" status --porcelain)" ] || say "Changes that are not committed are left out"

mkdir -p "$CACHE"
work=$(mktemp -d "$CACHE/bare.XXXXXX")
trap 'as_root rm -rf --one-file-system "$work"' EXIT
root=$(realpath -m "${keep:-$work/root}")
git clone --quiet --no-hardlinks "$ROOT" "$work/pagewise"
create_root
add_packages "${packages[@]}"
as_root cp -R "$work/pagewise" "$root/root"

start=$SECONDS verdict=passed
inside make --no-print-directory -C /root/pagewise "$@" || verdict=failed
took=$((SECONDS - start))
say "make $* $verdict in a bare Debian $suite, after $((took / 60)) min $((took % 60)) s"
[ $verdict = passed ]
