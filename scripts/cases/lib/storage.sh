# What each kind of storage is put through.

# try_storage FILE_OR_DEVICE: formats it, works in it, survives a kill, and leaves it unmounted and checked.
try_storage() {
    export IMAGE=$1
    stratafs mkfs "$IMAGE" --index "$INDEX" >/dev/null
    mount_image
    populate .
    remember . old
    snapshot . old
    disturb .
    fio --name=verified --size=32M --bsrange=4k-256k --rw=randwrite --direct=1 --verify=crc32c --verify_state_save=0 \
        --output="$WORK/fio.log"
    remember . new
    stratafs sync --reclaim .
    mkdir -p "$WORK/elsewhere"
    refused "a second mount on this host" stratafs mount "$IMAGE" "$WORK/elsewhere" | sed "s|$WORK/||"
    kill_daemon
    stratafs umount "$MNT"
    verify_storage "$IMAGE"
}

# verify_storage FILE_OR_DEVICE: it holds what `try_storage` wrote.
verify_storage() {
    export IMAGE=$1
    mount_image
    holds "the snapshot is whole" is_as .snapshots/old old
    holds "the branch is whole" is_as . new
    unmount_image
    holds "fsck is clean" check_image
}
