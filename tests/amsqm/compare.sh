#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Repeats the AMSQM paper's comparison with ARC, on Valgrind's traces of real
# programs. Arguments go to pagewise replay.
set -euo pipefail

pagewise=$(dirname "$0")/../../build/bin/pagewise
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
seq 3000 | awk '{ print $1 * 7919 % 3001, "line", $1 }' >"$work/text"

compare() {
	echo "$1"
	env -i "$(command -v valgrind)" --tool=lackey --trace-mem=yes --log-fd=3 \
		"$(command -v "$1")" "${@:2}" <"$work/text" 3>&1 >/dev/null |
		"$pagewise" replay --policy arc,amsqm --cache-pages 128,32768 "${options[@]}"
}

options=("$@")
compare bzip2 -1
compare sort
# shellcheck disable=SC2016 # The variables are Perl's.
compare perl -ne '$seen{$_}++ if $. <= 1500'
