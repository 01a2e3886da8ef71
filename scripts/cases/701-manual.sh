# The commands in the README and the recipes print what those pages show.
# groups: auto manual
# user: nobody

# The other machine is a folder.
ssh() { (cd "$1" && bash -c "${*:2}"); }

# shellcheck disable=SC2016 # The backquotes are those of Markdown.
shown() { sed -n '/^```console$/,/^```$/{/^```/!p}' "$LIB/../manual/$1"; }

follow() {
    local line
    while read -r -u 3 line; do
        [[ $line == '$ '* ]] || continue
        echo "$line"
        eval "${line#'$ '}"
    done 3< <(shown "$1")
}

mkdir -p "$WORK/home/vault"
cd "$WORK/home" || exit
for page in README.md recipes.md; do
    follow "$page" >../printed
    sed "s|$PWD|/home/you|" ../printed | diff <(shown "$page") -
    holds "$page shows commands" grep -q '^\$ stratafs' ../printed
done
