#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Tortures the debug kernel with all policies on, in guests of many shapes.
# usage: torture.sh MINUTES SEED [PART...]

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

SHAPES=(
	"--nodes 2 --cpus 2 --memory 512M --disk ext4"
	"--nodes 4 --cpus 4 --memory 768M --disk xfs"
	"--nodes 1 --cpus 2 --memory 256M --disk xfs"
	"--nodes 8 --cpus 6 --memory 5G --memoryless 1 --cpuless 6 --cpuless 7 --disk ext4"
	# The debug kernel does not fit in so little.
	"--nodes 2 --cpus 2 --memory 128M --disk ext4 --kernel release"
)
# The parts in order, and how many turns each has of the time. Those with none run to their end.
PARTS=(chaos mapped compile reloads locks selftests)
declare -A TURNS=([chaos]=${#SHAPES[@]} [mapped]=2 [compile]=2)

minutes=${1:-} seed=${2:-} parts=("${@:3}")
[[ $minutes =~ ^[1-9][0-9]*$ && $seed =~ ^[0-9]+$ ]] ||
	die "MINUTES and SEED must be whole numbers, not '$minutes' and '$seed'"
[ ${#parts[@]} -gt 0 ] || parts=("${PARTS[@]}")
turns=0 failed=0
for part in "${parts[@]}"; do
	[[ " ${PARTS[*]} " == *" $part "* ]] || die "no part called $part; choose from ${PARTS[*]}"
	turns=$((turns + ${TURNS[$part]:-0}))
done
seconds=$((minutes * 60 / (turns > 0 ? turns : 1)))

# guest OPTIONS COMMAND...
guest() {
	local options
	read -ra options <<<"$1"
	shift
	say "Seed $seed: $* (${options[*]})"
	# The stack of a task that stalls is printed only at this level.
	# Without norandmaps, QEMU itself stalls the guest; see Documentation/vm.rst.
	if ! "$BUILD/bin/pagewise" vm --kernel debug --thp always --swap 256M --swap-model ram \
		--append sysctl.kernel.printk=7 --append norandmaps \
		--timeout $((seconds * 4 + 7200)) --env "PAGEWISE_SEED=$seed" \
		"${options[@]}" -- "$@" </dev/null; then
		say "Seed $seed FAILED"
		failed=$((failed + 1))
	fi
	seed=$((seed + 1))
}

chaos() {
	local shape
	for shape in "${SHAPES[@]}"; do
		guest "$shape --disk-model hdd --env TORTURE_SECONDS=$seconds --env TORTURE_OUTSIDE=1" \
			pagewise-torture chaos
	done
}

mapped() {
	guest "--nodes 2 --disk ext4 --env RACE_SECONDS=$seconds" ncc-mapped-test race
	guest "--nodes 4 --disk xfs --env RACE_SECONDS=$seconds" ncc-mapped-test race
}

compile() {
	"$ROOT/scripts/reference.sh"
	local machine="--nodes 2 --cpus 2 --memory 512M --disk ext4 --disk-model hdd"
	machine+=" --disk-from build/reference/disk/ --env TORTURE_SECONDS=$seconds"
	guest "$machine" pagewise-torture compile
	# This one builds several times as much.
	guest "$machine --kernel release" pagewise-torture compile
}

reloads() { guest "--nodes 2 --disk ext4 --append kmemleak=on" pagewise-torture reloads; }

locks() {
	guest "--nodes 2 --cpus 8 --memory 768M --disk ext4 --env TORTURE_SECONDS=120" \
		pagewise-torture locks
}

selftests() {
	# The khugepaged test holds 1 GiB of huge pages, and then needs another on the same node.
	local machine="--nodes 2 --cpus 2 --memory 3G --disk xfs --swap 1G --writable build/baseline"
	machine+=" --env SELFTESTS_BASELINE=$PWD/build/baseline/passed"
	"$ROOT/scripts/kernel.sh" stock
	"$ROOT/scripts/selftests.sh"
	rm -rf build/baseline
	mkdir build/baseline
	guest "$machine --kernel stock" pagewise-torture selftests
	# The debug kernel is too slow for these: for our time limit, or for their own.
	local slow=split_huge_page_test,uffd-unit-tests,test_kmem,test_memcontrol,filled_memcontrol
	guest "$machine --env SELFTESTS_EXCEPT=$slow" pagewise-torture selftests
	guest "$machine --env SELFTESTS=$slow --kernel release" pagewise-torture selftests
}

cd "$ROOT"
for part in "${parts[@]}"; do "$part"; done
[ $failed = 0 ] || die "$failed guests failed"
say "Every guest passed"
