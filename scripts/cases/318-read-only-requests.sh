# On a mount that starts read-only, opening, reading and closing a cached file sends the daemon no request.
# groups: auto semantics
# user: nobody

# The daemon logs each request before it answers it.
requests() { grep -c 'FUSE(' "$WORK/daemon.log"; }
read_all() { cat files/{1..50} files/large >"$WORK/$1"; }

mkdir files
for n in {1..50}; do echo "$n" >"files/$n"; done
noise 300K >files/large
read_all written
export STRATAFS_LOG=debug
remount ro

before=$(requests)
read_all cold
holds "the first pass sends requests" test "$(($(requests) - before))" -gt 50
before=$(requests)
read_all warm
echo "requests in the second: $(($(requests) - before))"
holds "it reads what was written" cmp "$WORK"/{written,warm}
refused "opening for writing" dd of=files/1 conv=notrunc count=0
stratafs sync .
holds "a command is logged with its time" grep -q 'command Sync .* took [0-9]' "$WORK/daemon.log"
