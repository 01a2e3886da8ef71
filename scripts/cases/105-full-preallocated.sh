# Space that fallocate has reserved can be written when the rest of the image is full.
# groups: auto full ext4
# size: 64M

noise 8M >"$WORK/data"
fallocate -l 8M reserved
fill filler
holds "writing the reserved file" dd if="$WORK/data" of=reserved bs=64K conv=notrunc,fsync status=none
remount
holds "it has the data" cmp "$WORK/data" reserved
