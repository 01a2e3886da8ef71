# shellcheck shell=bash
# What every script of a mount test starts with.
set -Eeuo pipefail
umask 022
trap 'echo "failed with status $?: $BASH_COMMAND" >&2' ERR

# same ACTUAL EXPECTED, where EXPECTED may use \t, \n and \\
same() {
    local expected
    expected=$(printf '%b' "$2")
    [[ $1 == "$expected" ]] || { printf 'expected:\n%s\ngot:\n%s\n' "$expected" "$1" >&2; return 1; }
}

# fails STATUS PATTERN COMMAND...: it exits with STATUS, and its standard error is one line that matches PATTERN.
fails() {
    local expected=$1 pattern=$2 status=0 error
    shift 2
    error=$(trap - ERR; "$@" 2>&1 >/dev/null) || status=$?
    [[ $status == "$expected" && $error =~ $pattern && $error != *$'\n'* ]] ||
        { echo "$*: expected status $expected and /$pattern/, got $status and: $error" >&2; return 1; }
}

# used_kib DIR
used_kib() {
    df -k --output=used "$1" | tail -n 1
}

# eventually COMMAND...: it succeeds within a minute.
eventually() {
    for _ in {1..600}; do
        "$@" && return
        sleep 0.1
    done
    return 1
}
