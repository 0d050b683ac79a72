#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Tortures the debug kernel with all policies on, in guests of many shapes.
# usage: torture.sh MINUTES SEED

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

minutes=${1:-} seed=${2:-}
[[ $minutes =~ ^[1-9][0-9]*$ && $seed =~ ^[0-9]+$ ]] ||
	die "MINUTES and SEED must be whole numbers, not '$minutes' and '$seed'"

SHAPES=(
	"--nodes 2 --cpus 2 --memory 512M --disk ext4"
	"--nodes 4 --cpus 4 --memory 768M --disk xfs"
	"--nodes 1 --cpus 2 --memory 256M --disk xfs"
	"--nodes 8 --cpus 6 --memory 5G --memoryless 1 --cpuless 6 --cpuless 7 --disk ext4"
)
# Each shape has a turn, and the race of mapped readers has two.
seconds=$((minutes * 60 / (${#SHAPES[@]} + 2)))
failed=0

# guest OPTIONS COMMAND...
guest() {
	local options
	read -ra options <<<"$1"
	shift
	say "Seed $seed: $* (${options[*]})"
	"$BUILD/bin/pagewise" vm --kernel debug --thp always --swap 256M --swap-model ram \
		--timeout $((seconds * 2 + 1800)) --env "PAGEWISE_SEED=$seed" \
		"${options[@]}" -- "$@" </dev/null || failed=$((failed + 1))
	seed=$((seed + 1))
}

for shape in "${SHAPES[@]}"; do
	guest "$shape --disk-model hdd --env TORTURE_SECONDS=$seconds --env TORTURE_OUTSIDE=1" \
		pagewise-torture chaos
done
for fs in ext4 xfs; do
	guest "--nodes 2 --disk $fs --env RACE_SECONDS=$seconds" ncc-mapped-test race
done
guest "--nodes 2 --disk ext4 --append kmemleak=on" pagewise-torture reloads
[ $failed = 0 ] || die "$failed guests failed"
say "Every guest passed"
