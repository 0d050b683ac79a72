# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What the tests of set-up share. They run at the top of the checkout.

# shellcheck source=scripts/lib.sh
. scripts/lib.sh

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# check NAME COMMAND...: print the line that the harness counts.
check() {
	local said
	if said=$("${@:2}" 2>&1); then
		echo "ok $1"
	else
		printf 'not ok %s\n# %s\n' "$1" "${said//$'\n'/$'\n'# }"
	fi
}

# refused CAUSE COMMAND...: the command fails, and names the cause.
refused() {
	local said
	! said=$("${@:2}" 2>&1) && [[ $said == *"$1"* ]] && return
	echo "$said"
	return 1
}
