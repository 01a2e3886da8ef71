# Runs the examples in the manual. A `console` block holds commands after `$ `, and what they print.

# block LANGUAGE: the contents of the fenced blocks of that language in the Markdown on standard input.
block() { sed -n "/^\`\`\`$1\$/,/^\`\`\`\$/{/^\`\`\`/!p}"; }

page() { cat "$LIB/../manual/$1"; }

# section PAGE PATTERN: the sections whose headings match. all_but gives the others.
section() { page "$1" | awk -v pattern="$2" '/^## / { wanted = $0 ~ pattern } wanted'; }
all_but() { page "$1" | awk -v pattern="$2" '/^## / { skipped = $0 ~ pattern } !skipped'; }

# follow WHAT: runs the commands in the Markdown on standard input from $HOME, and shows any output that differs.
follow() {
    local line
    block console >"$WORK/shown"
    cd "$HOME" || exit
    while read -r -u 3 line; do
        [[ $line == '$ '* ]] || continue
        echo "$line"
        eval "${line#'$ '}"
    done 3<"$WORK/shown" </dev/null >"$WORK/printed"
    sed "s|$HOME|/home/you|g" "$WORK/printed" | diff "$WORK/shown" -
    holds "$1 shows commands" grep -q '^\$ .*stratafs' "$WORK/printed"
}

export HOME=$WORK/home
mkdir "$HOME"
