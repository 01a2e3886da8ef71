# With allow_other, permissions hold in every version, and only the mount's owner manages versions.
# groups: auto semantics
# options: allow_other

other() { setpriv --reuid 1001 --regid 1001 --clear-groups "$@"; }

forbidden() { refused "$1" other stratafs "$@"; }

echo public >public
install -m 600 public private
install -m 700 -d closed
install -m 1777 -d open
snapshot . old
clone . branch

for version in . .snapshots/old .branches/branch; do
    echo "$version: $(other cat "$version/public")"
    refused "  reading a private file" other cat "$version/private"
    refused "  listing a closed folder" other ls "$version/closed"
    refused "  changing a mode" other chmod 666 "$version/private"
done
other touch open/mine .branches/branch/open/mine
stat -c '%n %u:%g' open/mine .branches/branch/open/mine

refused "mkdir of a snapshot" other mkdir .snapshots/new
refused "mkdir of a branch" other mkdir .branches/new
refused "rmdir of a snapshot" other rmdir .snapshots/old
refused "mv of a snapshot" other mv .snapshots/old .snapshots/new
forbidden snapshot . new
forbidden clone . new
forbidden delete .snapshots/old
forbidden rollback . .snapshots/old
forbidden merge .branches/branch .
forbidden diff .snapshots/old .
forbidden log private
forbidden send .snapshots/old
forbidden retain . 5m:1
forbidden scrub .
forbidden dedup .
forbidden grow . 2G
ls .branches .snapshots
