# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Reads the kernel configuration fragments that CONFIG names. Source it after lib.sh.

SHIPPED_FRAGMENTS=$ROOT/qemu/configs/extra

# Print the path of each fragment. A word of CONFIG is a file, or a shipped name.
fragment_files() {
	local words word
	if [ -f "${CONFIG:-}" ]; then words=("$CONFIG"); else read -ra words <<<"${CONFIG:-}"; fi
	for word in "${words[@]}"; do
		[[ $word != \~/* ]] || word=$HOME/${word#*/}
		if [ -f "$word" ]; then
			realpath -- "$word"
		elif [ -f "$SHIPPED_FRAGMENTS/${word%.config}.config" ]; then
			echo "$SHIPPED_FRAGMENTS/${word%.config}.config"
		else
			die "CONFIG: '$word' is neither a file nor one of the shipped fragments:" \
				"$(basename -s .config "$SHIPPED_FRAGMENTS"/*.config | xargs)"
		fi
	done
}

# Print what tells this list of fragments from others, or nothing for none.
# Editing a fragment keeps its tree, so that the next build is incremental.
fragments_suffix() {
	local files
	files=$(fragment_files) || exit
	[ -z "$files" ] || echo "+$(digest <<<"${files//"$ROOT"/}")"
}

# Print the fragments' options as Kconfig writes them. It would skip a line that
# it cannot read, so fail on one.
user_options() {
	local files file encoding
	files=$(fragment_files) || exit
	[ -n "$files" ] || return 0
	while read -r file; do
		case $(head -c 2 "$file" | od -An -tx1) in
		' ff fe' | ' fe ff') encoding=UTF-16 ;;
		*) encoding=UTF-8 ;;
		esac
		iconv -c -f "$encoding" -t UTF-8 "$file" | sed '1s/^\xef\xbb\xbf//; s/\r$//; s/\r/\n/g' |
			FILE=$file awk '
			{ sub(/^[ \t]+/, ""); sub(/[ \t]+$/, "") }
			/^CONFIG_[A-Za-z0-9_]+=n$/ { sub(/=n$/, ""); $0 = "# " $0 " is not set" }
			/^# CONFIG_[A-Za-z0-9_]+ is not set$/ { print; next }
			/^CONFIG_[A-Za-z0-9_]+=([ym]|-?[0-9]+|0[xX][0-9a-fA-F]+|".*")$/ { print; next }
			/^(#|$)/ { next }
			{
				printf "error: %s, line %d: expected CONFIG_NAME=VALUE, not: %s\n",
					ENVIRON["FILE"], NR, $0 >"/dev/stderr"
				exit 1
			}' || exit
	done <<<"$files"
}

# refused_options DOT_CONFIG: print the options on standard input that it does
# not have. Of several lines about one option, the last counts.
refused_options() {
	awk '
		/^CONFIG_/ { name = substr($0, 1, index($0, "=") - 1); value = substr($0, length(name) + 2) }
		/^# CONFIG_.* is not set$/ { name = $2; value = "" }
		!/^(CONFIG_|# CONFIG_.* is not set$)/ { next }
		NR == FNR { has[name] = value; next }
		{ wants[name] = value; line[name] = $0 }
		END { for (name in wants) if (has[name] != wants[name]) print "  " line[name] }' "$1" - | sort
}
