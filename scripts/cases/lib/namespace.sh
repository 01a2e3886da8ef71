# A new mount namespace has a copy of every mount, and the copy would keep that mount's daemon and image in use.
# This drops the copies of stratafs mounts, except one that holds $WORK or the current folder.
release_inherited_mounts() {
    local target
    while read -r target; do
        target=$(printf %b "$target")
        [[ $WORK/ == "$target"/* || $PWD/ == "$target"/* ]] || umount -cil "$target" 2>/dev/null || true
    done < <(findmnt -rn -t fuse.stratafs -o TARGET)
}
