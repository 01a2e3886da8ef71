# A snapshot does not chase a program that appends faster than the kernel can hand its pages over one by one.
# groups: auto crash
# user: nobody
# size: 4G
# options: compress=lz4

dd if=/dev/zero of=growing bs=1M status=none &
appender=$!
has_grown() { test "$(stat -c %s growing)" -gt $((8 << 20)); }
await test -e growing
await has_grown
returned=$(stat -c %s growing)
mkdir .snapshots/taken
holds "the snapshot is taken before the image is full" kill "$appender"
wait "$appender" || true
holds "it has all that was written before" cmp -n "$returned" .snapshots/taken/growing /dev/zero
