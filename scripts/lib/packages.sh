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

# try_conda_program NAME PACKAGE: installs a program from conda-forge into target/tools/bin, unless it is there or on
# PATH. Returns false if nothing here can install it. An installation that fails ends the script.
try_conda_program() {
    local conda prefix=$PWD/target/tools/conda/$1
    if [ -x "target/tools/bin/$1" ] || command -v "$1" >/dev/null; then return 0; fi
    conda=$(command -v micromamba || command -v mamba || command -v conda) || return 1
    echo "Installing with ${conda##*/}, into target/tools: $2" >&2
    rm -rf "$prefix"
    "$conda" create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "$2" >/dev/null || exit
    mkdir -p target/tools/bin
    ln -sf "$prefix/bin/$1" target/tools/bin
}
