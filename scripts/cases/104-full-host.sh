# When the host has no room under a sparse image, writes fail, and all that was synced is there afterwards.
# groups: auto full

unmount_image
mkdir "$WORK/host"
mount -t tmpfs -o size=100M tmpfs "$WORK/host"
export IMAGE=$WORK/host/image
format_image
mount_image

populate kept
remember kept kept
stratafs sync .
dd if=/dev/urandom of=filler bs=1M count=200 conv=fsync &>/dev/null || echo "the write fails"
holds "the cause is logged" grep -q "No space left" "$WORK/daemon.log"
holds "reading goes on" is_as kept kept
cd /
umount "$MNT"
await daemon_is_gone

mount -o remount,size=300M "$WORK/host"
check_image
mount_image
holds "with room on the host, the synced files are whole" is_as kept kept
holds "and writing works" overwrite more 0 8M
unmount_image
check_image
