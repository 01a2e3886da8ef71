# What every shell case may call. A command that fails ends the case.

# shellcheck source=mounts.sh
source "$LIB/mounts.sh"
trap 'echo "${BASH_SOURCE[0]##*/}:$LINENO: status $? from: $BASH_COMMAND" >&2' ERR
shopt -s inherit_errexit

snapshot() { stratafs snapshot "$@" >/dev/null; }
clone() { stratafs clone "$@" >/dev/null; }

# holds CLAIM COMMAND...: prints the claim, and whether the command bears it out.
holds() { if "${@:2}"; then echo "$1: yes"; else echo "$1: NO"; fi; }

# refused WHAT COMMAND...: prints the cause that a failing command gives.
refused() {
    local complaint
    if complaint=$("${@:2}" 2>&1); then echo "$1: ALLOWED"; else echo "$1: ${complaint##*: }"; fi
}

# noise SIZE: bytes that neither compress nor repeat.
noise() { head -c "$1" /dev/urandom; }

# overwrite FILE OFFSET SIZE
overwrite() { noise "$3" | dd of="$1" bs=1M seek="$2" oflag=seek_bytes conv=notrunc status=none; }

# Writes until the image is full, and prints the cause of the failure.
fill() { refused "filling the image" dd if=/dev/urandom of="$1" bs=256K oflag=direct status=none; }

used_mib() {
    stratafs sync --reclaim "$MNT"
    echo $(($(stat -f -c '(%b - %f) * %S' "$MNT") >> 20))
}

# populate FOLDER: every kind of file and attribute that an ordinary user can make.
populate() (
    mkdir -p "$1"/{empty,deep/er/still,many}
    cd "$1" || exit
    touch nothing $'odd \n\xff name'
    echo small >small
    noise 300K >deep/medium
    noise 3M >large
    overwrite sparse 20M 5K
    truncate -s 30M sparse
    ln deep/medium deep/er/hard-link
    ln -s ../small deep/symlink
    mkfifo fifo
    for n in {1..100}; do echo "$n" >"many/$n"; done
    setfattr -n user.colour -v blue small deep
    setfacl -m u:1234:rw large
    setfacl -d -m g:4321:rx deep/er
    chmod 4711 small
    touch -d '1999-12-31 23:59:59.123456789' nothing
)

# disturb FOLDER: changes in every way what `populate` made.
disturb() (
    cd "$1" || exit
    echo more >>small
    overwrite large 1000000 200K
    truncate -s 100K deep/medium
    fallocate --punch-hole -o 20M -l 4K sparse
    rm -r many/?0 empty deep/symlink
    mv deep/er moved
    mv many/1 many/2
    setfattr -n user.colour -v red small
    chmod 600 nothing
    noise 1M >added
)

# describe FOLDER: all that a copy of a tree must keep, a line for each fact.
describe() (
    cd "$1" || exit
    find . -type d -printf '%p %M %U:%G %n %T@\n' -o -printf '%p %M %U:%G %n %T@ %s %l\n' | sort
    find . -type f -print0 | sort -z | xargs -0r cksum
    find . -print0 | sort -z | xargs -0 getfattr -hd -m - -e hex
)

# remember FOLDER NAME, then is_as FOLDER NAME
remember() { describe "$1" >"$WORK/$2.described"; }
is_as() { describe "$1" | diff -a "$WORK/$2.described" -; }

same_trees() { remember "$1" left && is_as "$2" left; }
