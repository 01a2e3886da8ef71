# pjdfstest and fsx, and a stream of snapshots to run beside them.

# with_snapshots VERSION COMMAND...: takes and deletes snapshots of the version for as long as the command runs.
with_snapshots() {
    local n=0 worker
    "${@:2}" &
    worker=$!
    while kill -0 "$worker" 2>/dev/null; do
        snapshot "$1" "passing-$((++n))"
        ((n <= 3)) || stratafs delete "$SNAPSHOTS/passing-$((n - 3))"
        sleep 0.03
    done
    wait "$worker"
    stratafs delete "$SNAPSHOTS"/passing-*
}

# run_fsx FOLDER OPERATIONS: on a file of many windows, and on one that is mostly small enough to be inline.
run_fsx() {
    sed 's/^flen = .*/flen = 9000/; s/^max = .*/max = 3000/' "$LIB/fsx.toml" >"$WORK/small.toml"
    fsx -f "$LIB/fsx.toml" -P "$WORK" -S "$SEED" -N "$2" "$1/large"
    fsx -f "$WORK/small.toml" -P "$WORK" -S "$SEED" -N "$2" "$1/small"
}

# exercise VERSION OPERATIONS: fsx reads mostly from the kernel's cache, so the files are also read after a remount.
exercise() {
    with_snapshots "$1" run_fsx "$1" "$2"
    remember "$1" exercised
    remount
    holds "the image has what the cache had" is_as "$1" exercised
}

# pjdfstest_with CONFIGURATION [PATTERN]: prints the totals, and each test that fails or is left out for good.
pjdfstest_with() {
    pjdfstest -c "$1" -p /srv -s "$WORK/other" "${@:2}" 2>&1 | tr -s ' \t' ' ' |
        grep -Ev '^$| ok$|erofs.* skipped|allow_remount'
}

# run_pjdfstest VERSION
run_pjdfstest() {
    mkdir "$WORK/other"
    mount -t tmpfs tmpfs "$WORK/other"
    # Some tests call `mount -o remount`, which needs the helper where an installation puts it.
    ln -s "$(command -v stratafs)" "$WORK/other/mount.fuse.stratafs"
    mount -t overlay overlay -o "lowerdir=$WORK/other:/sbin/" /sbin/
    # The path of a socket may have only 107 bytes.
    mount --bind "$1" /srv
    cd /
    pjdfstest_with "$LIB/pjdfstest.toml"
    # Earlier tests leave files open, so that no filesystem could be made read-only. These get a process of their own.
    sed 's/^allow_remount = .*/allow_remount = true/' "$LIB/pjdfstest.toml" >"$WORK/remount.toml"
    pjdfstest_with "$WORK/remount.toml" erofs
    umount /srv
}
