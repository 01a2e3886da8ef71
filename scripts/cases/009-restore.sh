# `restore` shows at once through the kernel's warm caches, shares blocks, and makes build tools notice.
# groups: auto versions
# user: nobody

populate project
remember project old
snapshot . old
disturb project
remember project new
snapshot . new
echo kept >outside

(
    cd project/deep || exit
    stratafs restore .. --from old --keep-times
    holds "a shell inside still works" test -L symlink
)
holds "the directory is as it was" is_as project old
echo "what differs from the snapshot: $(stratafs diff old)"
stratafs restore project --from .snapshots/new --to later
holds "a copy at a new path" is_as later new
mkdir drawer
stratafs -C project restore small large --from old --to ../drawer
echo "into a directory:" drawer/*
rm -r project
(cd / && stratafs restore "$MNT/project/deep/er/hard-link" --from old)
echo "with its parents: $(find project | paste -s -d " ")"

echo 'int main(void) { return 1; }' >main.c
printf 'built: main.c\n\tcp main.c built\n' >Makefile
touch -d '1 hour ago' main.c
snapshot . first
echo 'int main(void) { return 2; }' >main.c
touch -d '1 minute ago' main.c
make -s && touch -d '30 seconds ago' built
stratafs restore main.c --from first
make -s
holds "make rebuilds from a restored file" cmp main.c built

overwrite disk.img 900G 40M
snapshot . installed
overwrite disk.img 900G 1M
overwrite disk.img 5G 8M
used=$(used_mib)
stratafs restore disk.img --from installed
echo "a sparse image has $(($(stat -c %b disk.img) >> 11)) MiB of blocks"
holds "and its old bytes" cmp -i 900G disk.img .snapshots/installed/disk.img
holds "and takes no new space" test "$(used_mib)" -le "$used"

refused "a file that the version lacks" stratafs restore main.c outside --from old
refused "a snapshot as the target" stratafs restore .snapshots/new/project --from old
refused "several paths to one file" stratafs restore main.c Makefile --from first --to outside
exec 3>>disk.img
echo more >&3
refused "a file that is being written" stratafs restore disk.img --from installed | sed 's/ (in use by .*//'
