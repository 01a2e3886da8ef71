# With the helpers installed, umount(8) returns only when the image is free, and mount(8) gets what it expects.
# groups: auto crash

cd "$WORK" || exit
mkdir helpers host inner bound
for name in mount mount.fuse umount.fuse; do ln -s "$(type -p stratafs)" "helpers/$name.stratafs"; done
mount -t overlay overlay -o "lowerdir=$WORK/helpers:$(realpath /sbin)" /sbin
# mount(8) keeps a file there.
mount -t tmpfs tmpfs /run
mkdir -p store
stratafs mkfs store/image --size 256M --index "$INDEX" >/dev/null
status_of() { "$@" 2>/dev/null && echo 0 || echo $?; }

for target in inner "$WORK/inner" "$WORK/inner/" "$WORK/host/image"; do
    mount --bind store host
    mount -t stratafs "$WORK/host/image" inner
    noise 20M >inner/file
    umount "$target"
    holds "the image's filesystem is free after umount ${target#"$WORK"}" umount host
done

mount -t stratafs -o nosymfollow store/image inner
ln -s file inner/link
refused "nosymfollow" cat inner/link
echo "a second mount fails with $(status_of mount -t stratafs store/image bound)"
echo "a missing image fails with $(status_of mount -t stratafs missing bound)"
echo "a busy unmount fails with $(cd inner && status_of umount ../inner)"

mount --bind inner bound
holds "a bind mount unmounts" umount bound
holds "and leaves the other" test -s inner/file
mount --bind inner bound
echo unsynced >inner/late
umount -f bound
refused "after umount -f of a bind mount, the other" stat -f inner
umount inner

unshare --mount sleep infinity &
other=$!
has_own_namespace() { test "$(readlink "/proc/$other/ns/mnt")" != "$(readlink /proc/self/ns/mnt)"; }
await has_own_namespace
mount -N "$other" -t stratafs "$WORK/store/image" "$WORK/inner"
echo "with -N, there and here: $(cat "/proc/$other/root$WORK/inner/late") $(find inner -mindepth 1 | wc -l)"
umount -N "$other" "$WORK/inner"
kill "$other"
holds "the image is free and whole" stratafs fsck -n --data store/image | tail -n 1
