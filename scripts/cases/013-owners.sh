# `import` and `export` keep owners and privileges for root alone, and an image is exported without /dev/fuse.
# groups: auto versions
# options: allow_other
# size: 64M

other() { setpriv --reuid 1001 --regid 1001 --clear-groups "$@"; }

mkdir -m 1777 "$WORK/open"
mkdir "$WORK/tree" && cd "$WORK/tree" || exit
install -o 1234 -g 4321 -m 6755 /dev/null program
setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 program
ln -s program link && chown -h 77:88 link && setfattr -h -n trusted.note -v kept link
mknod device c 1 3 && ln device other-name
remember . tree
cd "$MNT" || exit

stratafs import "$WORK/tree" tree
holds "root's import keeps everything" is_as tree tree
refused "another user's import" other stratafs import "$WORK/tree" new
(cd "$WORK/open" && refused "another user's export" other stratafs export "$MNT" refused)
echo "files that it made: $(find "$WORK/open/refused" -type f | wc -l)"

unmount_image
mount --bind /dev/null /dev/fuse
stratafs export "$IMAGE" "$WORK/by-root"
holds "root's export keeps everything" is_as "$WORK/by-root/tree" tree
echo "the device: $(stat -c %t:%T "$WORK/by-root/tree/device")"

chmod 644 "$IMAGE"
cd "$WORK/open" || exit
other stratafs export "$IMAGE" by-user 2>&1 || echo "status $?"
stat -c '%n %a %u:%g' by-user/tree/*
