# The first process in a case's namespaces: formats and mounts, runs the case in the mount, unmounts and checks.
set -euo pipefail
# shellcheck source=header.sh
source "$LIB/header.sh"
# shellcheck source=namespace.sh
source "$LIB/namespace.sh"

file=$1
export IMAGE=$WORK/image MNT=$WORK/mnt HOME=$WORK
export SNAPSHOTS=$MNT/.snapshots BRANCHES=$MNT/.branches
SIZE=$(header "$file" size 1G) OPTIONS=$(header "$file" options defaults)
export SIZE OPTIONS

# Gives the user what a desktop gives, in this namespace alone: an open /dev/fuse and a Rust toolchain.
become_user() {
    mkdir "$WORK/dev" "$WORK/rust"
    mount -t tmpfs tmpfs "$WORK/dev"
    mknod -m 666 "$WORK/dev/fuse" c 10 229
    mount --bind "$WORK/dev/fuse" /dev/fuse
    [[ -z $RUST_SYSROOT ]] || mount --bind -o ro "$RUST_SYSROOT" "$WORK/rust"
    chown "$1": "$WORK"
    cd /
    PATH=$WORK/rust/bin:$PATH exec setpriv --reuid "$1" --regid "$(id -g "$1")" --clear-groups bash "$0" "$file"
}

((EUID != 0)) || release_inherited_mounts
user=$(header "$file" user root)
[[ $(id -un) == "$user" ]] || become_user "$user"

# shellcheck source=mounts.sh
source "$LIB/mounts.sh"
umask 022
mkdir "$MNT"
format_image
mount_image
cd /
status=0
case $file in
*.py) (cd "$MNT" && PYTHONPATH=$LIB exec python3 -u "$file") || status=$? ;;
*) (cd "$MNT" && exec bash -Eeuo pipefail -c 'source "$LIB/prelude.sh" && source "$0"' "$file") || status=$? ;;
esac
! mountpoint -q "$MNT" || unmount_image
check_image
! grep -s panicked "$WORK/daemon.log" || status=1
exit "$status"
