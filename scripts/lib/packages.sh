# shellcheck shell=bash
# Installs what a script needs, after saying so.

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

# need_packages PACKAGE...: installs the Debian packages that are missing.
need_packages() {
    local package missing=()
    for package in "$@"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "Installing with apt-get: ${missing[*]}" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}

# need_crate NAME VERSION: builds a program into target/tools/bin, unless it is there.
need_crate() {
    [ ! -x "target/tools/bin/$1" ] || return 0
    echo "Installing with cargo, into target/tools: $1 $2" >&2
    cargo install --quiet --debug --locked --root target/tools --target-dir target/tools/build --version "$2" "$1"
}
