# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Asks apt what is installed and on offer, and installs. Source it after lib.sh.

# Some machines keep no index of the lists, and would rebuild it for each question.
APT=(-o "Dir::Cache::pkgcache=$TOOLS/apt-all.bin" -o "Dir::Cache::srcpkgcache=$TOOLS/apt-lists.bin")

installed_version() {
	dpkg-query -W -f '${db:Status-Status} ${Version}\n' "$1" 2>/dev/null | sed -n 's/^installed //p;T;q'
}

offered_version() {
	LC_ALL=C apt-cache "${APT[@]}" policy "$1" | sed -n 's/^ *Candidate: \([0-9]\)/\1/p'
}

# first_with VERSION_OF "a>=1|b": print the first alternative for which that
# function gives a version that will do.
first_with() {
	local choice least version
	for choice in ${2//[|!]/ }; do
		[ "$choice" != - ] || continue
		least=0
		[[ $choice != *'>='* ]] || least=${choice#*>=}
		version=$("$1" "${choice%>=*}")
		if [ -n "$version" ] && dpkg --compare-versions "$version" ge "$least"; then
			echo "${choice%>=*}"
			return
		fi
	done
	return 1
}

refresh_lists() {
	say "Refreshing the package lists"
	as_root apt-get -qq update || say "Could not refresh them; using the old ones"
}

simulate() { LC_ALL=C apt-get "${APT[@]}" -s install --no-install-recommends "$@"; }

# Print the packages that installing these would remove or upgrade.
disturbed_by() {
	simulate "$@" | sed -nE 's/^Remv ([^ ]+).*/\1/p; s/^Inst ([^ ]+) \[.*/\1/p'
}

# Print those of the packages that cannot be installed without disturbing another.
disturbing() {
	local others
	[ $# -gt 0 ] || return 0
	others=$(disturbed_by "$@" 2>/dev/null) && [ -z "$others" ] && return
	[ $# -gt 1 ] || { echo "$1" && return; }
	disturbing "${@:1:$# / 2}"
	disturbing "${@:$# / 2 + 1}"
}

install_packages() {
	say "Installing $*"
	# Finish an installation that an earlier run left half done.
	[ -z "$(dpkg --audit)" ] || as_root dpkg --configure -a
	as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -q \
		--no-install-recommends --no-upgrade --no-remove "$@"
}

# download FOLDER NAME=VERSION...: fetch the packages that the folder lacks.
download() (
	mkdir -p "$1"
	cd "$1" || exit
	shift
	apt-get "${APT[@]}" -qq -o APT::Sandbox::User="$(id -un)" download "$@"
)
