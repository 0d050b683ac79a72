#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Checks each model with spin. It must hold as written, and fail without any one of the steps
# that a BREAK_ name marks, which shows that it can tell.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp "$ROOT"/tests/protocols/*.pml "$work"
cd "$work"

# search MODEL [DEFINITION]: print spin's report of an exhaustive search.
search() {
	spin ${2:+"-D$2"} -a "$1" >&2
	gcc -w -O0 -DSAFETY -DNOFAIR -o pan pan.c
	./pan -n -w20
}

# verdict NAME COMMAND...
verdict() {
	if "${@:2}"; then echo "ok $1"; else echo "not ok $1"; fi
}

holds() {
	local report
	report=$(search "$1") || return
	sed -n 's/^ *\([0-9]* states\), stored.*/# \1/p; s/^pan:1.*/# &/p' <<<"$report"
	[[ $report == *'errors: 0'* && $report != *'too small'* && $report != *'not completed'* ]]
}

fails() { [[ $(search "$1" "$2") == *'assertion violated'* ]]; }

for model in replica.pml prune.pml mapping.pml token.pml; do
	name=$(basename "$model" .pml)
	verdict "$name holds" holds "$model"
	while read -r step; do
		verdict "$name needs ${step#BREAK_}" fails "$model" "$step"
	done < <(grep -o 'BREAK_[a-z_]*' "$model" | sort -u)
done
