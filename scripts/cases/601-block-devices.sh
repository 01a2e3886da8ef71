# Block devices with sectors of 512 bytes and of 4 KiB, which grow while mounted.
# groups: auto storage

# shellcheck source=lib/storage.sh
source "$LIB/storage.sh"
unmount_image
for sector_bytes in 512 4096; do
    echo "sectors of $sector_bytes bytes"
    truncate -s 128M "$WORK/$sector_bytes"
    device=$(losetup --find --show --sector-size "$sector_bytes" "$WORK/$sector_bytes")
    # Detaching a device that is open takes effect at its last close, however the case ends.
    exec 3<"$device"
    losetup --detach "$device"
    try_storage "$device"

    mount_image
    truncate -s 256M "$WORK/$sector_bytes"
    losetup --set-capacity "$device"
    stratafs grow . 256M >/dev/null
    holds "it grows" fallocate -l 150M filler
    unmount_image
    check_image
done
