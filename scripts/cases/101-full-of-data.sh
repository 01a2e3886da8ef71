# A full image refuses more, keeps what it has, mounts again, and gives all its space back.
# groups: auto full
# size: 64M

populate kept
remember kept kept
fill filler
first_bytes=$(stat -c %s filler)
refused "a cached write, at close" dd if=/dev/urandom of=filler bs=1M count=8 oflag=append conv=notrunc status=none
remount
holds "the earlier files are whole" is_as kept kept

for round in 1 2 3; do
    rm filler
    fill filler
    holds "round $round fits 95% of the first" test $(($(stat -c %s filler) * 100 / first_bytes)) -ge 95
done
truncate -s 0 filler
holds "truncating makes room too" populate more
