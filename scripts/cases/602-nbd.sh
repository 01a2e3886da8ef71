# An NBD export on loopback, served by qemu-nbd and attached by nbdfuse.
# groups: services storage

# shellcheck source=lib/storage.sh
source "$LIB/storage.sh"

attach() {
    mkdir "$WORK/$1"
    nbdfuse --connections 1 "$WORK/$1/disk" nbd://127.0.0.1 2>"$WORK/nbdfuse.log" &
}

unmount_image
ip link set lo up
truncate -s 256M "$WORK/export"
qemu-nbd --fork --persistent --bind 127.0.0.1 --shared 1 --discard unmap --format raw --pid-file "$WORK/server.pid" \
    "$WORK/export"
attach client
await test -e "$WORK/client/disk"
try_storage "$WORK/client/disk"
timeout 2 nbdinfo --size nbd://127.0.0.1 || echo "the server keeps a second client waiting"

echo "the server dies under a mount"
mount_image
kill -KILL "$(<"$WORK/server.pid")"
noise 1M 2>/dev/null | dd of=late conv=fsync &>/dev/null || echo "the write fails"
cd /
umount "$MNT"
await daemon_is_gone
verify_storage "$WORK/export"
