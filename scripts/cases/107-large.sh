# Nine tenths of an image of 1 GiB hold file data, and sharing works past 4 GiB and off block bounds.
# groups: auto full
# size: 1G

copy() { python3 -c '
import os, sys
source, target = os.open(sys.argv[1], os.O_RDONLY), os.open(sys.argv[2], os.O_WRONLY | os.O_CREAT)
offset = int(sys.argv[3])
while copied := os.copy_file_range(source, target, 1 << 40, offset, offset):
    offset += copied' "$@"; }

overwrite huge 0 8M
overwrite huge 5G 8M
snapshot . before
used=$(used_mib)
copy "$SNAPSHOTS/before/huge" shared 1001
holds "the start is the same" cmp -i 1001 -n 9M huge shared
holds "the part past 4 GiB is the same" cmp -i 5119M huge shared
holds "the copy took no space to speak of" test "$(used_mib)" -le $((used + 1))
stratafs delete "$SNAPSHOTS/before"
rm huge shared

refused "filling the image" dd if=/dev/zero of=all bs=1M oflag=direct status=none
holds "nine tenths hold data" test "$(stat -c %b all)" -ge $((1024 * 2048 * 9 / 10))
