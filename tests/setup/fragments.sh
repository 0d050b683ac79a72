#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# How the fragments that CONFIG names are read.

# shellcheck source=tests/setup/tap.sh
. "$(dirname "$0")/tap.sh"
# shellcheck source=scripts/fragments.sh
. scripts/fragments.sh

TEXT=$'# A comment\n\n CONFIG_A=y\nCONFIG_B=n\nCONFIG_C="a b" \n# CONFIG_D is not set'
OPTIONS=$'CONFIG_A=y\n# CONFIG_B is not set\nCONFIG_C="a b"\n# CONFIG_D is not set'
export CONFIG="$work/my options"

# reads_alike FILTER...: the text means the same after the filter.
reads_alike() {
	printf %s "$TEXT" | "$@" >"$CONFIG"
	diff <(user_options) - <<<"$OPTIONS"
}

shipped_and_own() {
	echo CONFIG_OWN=m >"$work/own"
	CONFIG="bpf $work/own" user_options >"$work/options"
	grep -x CONFIG_DEBUG_INFO_BTF=y "$work/options" && grep -x CONFIG_OWN=m "$work/options"
}

only_unmet_are_refused() {
	printf '%s\n' CONFIG_A=y CONFIG_B=y 'CONFIG_C="a b"' >"$work/result"
	printf '%s\n' CONFIG_A=m "$OPTIONS" CONFIG_TYPO=y | refused_options "$work/result" |
		diff - <(printf '  %s\n' '# CONFIG_B is not set' CONFIG_TYPO=y | sort)
}

check fragment_plain reads_alike cat
check fragment_from_windows reads_alike sed '1s/^/\xef\xbb\xbf/; s/$/\r/'
check fragment_in_utf16 reads_alike iconv -t UTF-16
check fragments_shipped_and_own shipped_and_own
check unmet_options_are_found only_unmet_are_refused
printf 'CONFIG_A=y\nZRAM=y\n' >"$CONFIG"
check bad_line_is_named refused "my options, line 2" scripts/setup.sh
CONFIG=no-such check missing_fragment_is_named refused "bpf debug-info" scripts/setup.sh
