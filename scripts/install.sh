#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Copies what has been built to $DESTDIR$PREFIX, or removes it from there.
#
# lib/pagewise mirrors build/, which is how the command finds its kernels.

# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

PREFIX=${PREFIX:-/usr/local}
[[ $PREFIX == /* ]] || die "PREFIX must be an absolute path, not $PREFIX"
top=${DESTDIR:-}$PREFIX
lib=$top/lib/pagewise
unit=$top/lib/systemd/system/pagewise.service
generator=$top/lib/systemd/system-generators/pagewise-generator
declare -A completions=(
	[bash]=$top/share/bash-completion/completions/pagewise
	[zsh]=$top/share/zsh/vendor-completions/_pagewise
	[fish]=$top/share/fish/vendor_completions.d/pagewise.fish
)

remove() {
	rm -rf "$lib" "$top/share/doc/pagewise"
	rm -f "$top/bin/pagewise" "$unit" "$generator" "${completions[@]}" \
		"$top"/share/man/man1/pagewise{,-*}.1
}

copy() {
	local flavour shell text link program
	umask 022
	find "$BUILD/bin" -maxdepth 1 -type f -exec install -D -t "$lib/bin" {} +
	for flavour in release stock debug; do
		[ -f "$BUILD/$flavour/bzImage" ] || continue
		find "$BUILD/$flavour/" -maxdepth 1 \( -name bzImage -o -name '*.ko' \) ! -name '*hostile*' \
			-exec install -D -m 644 -t "$lib/$flavour" {} +
	done
	mkdir -p "$lib/tests"
	(cd "$ROOT" && find tests -maxdepth 2 \( -name workloads -o -name demo \) \
		-exec cp -R --parents -t "$lib" {} +)
	# Workloads that read the Linux source find it through these.
	install -D -m 644 -t "$lib/scripts" "$ROOT"/scripts/{lib,source}.sh
	# Where set-up kept a program in the cache, go on using that one.
	find "$BUILD/bin" -maxdepth 1 -type l -xtype f | while read -r link; do
		program=$(readlink -f "$link")
		[[ $program == /usr/* ]] || ln -s "$program" "$lib/bin/${link##*/}"
	done

	mkdir -p "$top/bin" "${unit%/*}" "${generator%/*}" "$top/share/doc/pagewise"
	ln -sr "$lib/bin/pagewise" "$top/bin/pagewise"
	text=$(<"$ROOT/packaging/pagewise.service")
	echo "${text//@PREFIX@/"$PREFIX"}" >"$unit"
	text=$(<"$ROOT/packaging/pagewise-generator")
	echo "${text//@PREFIX@/"$PREFIX"}" >"$generator"
	chmod 755 "$generator"
	cp -R "$ROOT"/Documentation/* "$ROOT/packaging/pagewise.toml" "$top/share/doc/pagewise"
	"$BUILD/bin/pagewise" man --output "$top/share/man/man1"
	for shell in "${!completions[@]}"; do
		mkdir -p "${completions[$shell]%/*}"
		"$BUILD/bin/pagewise" completions "$shell" >"${completions[$shell]}"
	done
}

case ${1:-} in
install)
	if [ ! -x "$BUILD/bin/pagewise" ] || [ ! -f "$BUILD/release/pagewise.ko" ]; then
		die "nothing is built yet; run 'make' first"
	fi
	if ! mkdir -p "$top/lib" 2>/dev/null || [ ! -w "$top/lib" ]; then
		die "cannot write to $top; use sudo, or set PREFIX=\$HOME/.local"
	fi
	remove
	copy
	say "Installed $top/bin/pagewise"
	;;
uninstall) remove ;;
*) die "usage: $0 install|uninstall" ;;
esac
