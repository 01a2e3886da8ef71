# A file of the size that df shows as available fits, written or preallocated.
# groups: auto full
# size: 96M

available() { stratafs sync --reclaim . && df --output=avail -B1 . | tail -n 1 | tr -d ' '; }

holds "written" dd if=/dev/zero of=file bs=1M count="$(available)" iflag=count_bytes conv=fsync status=none
rm file
stratafs grow . 4G >/dev/null
holds "preallocated" fallocate -l "$(available)" file
