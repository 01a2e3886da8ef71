# An RBD image of a one-node Ceph cluster on loopback, attached by rbd-fuse.
# groups: services storage

# shellcheck source=lib/storage.sh
source "$LIB/storage.sh"

start_cluster() {
    local fsid
    fsid=$(</proc/sys/kernel/random/uuid)
    mkdir -p "$WORK"/ceph/{mon,osd}
    cat >"$CEPH_CONF" <<END
[global]
fsid = $fsid
mon host = v2:127.0.0.1:3300
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
run dir = $WORK/ceph
log file = $WORK/ceph/\$name.log
mon cluster log file = $WORK/ceph/cluster.log
mon data = $WORK/ceph/mon
mon data avail crit = 0
osd data = $WORK/ceph/osd
osd pool default size = 1
osd crush chooseleaf type = 0
bluestore block size = 2G
END
    ceph-mon --id a --mkfs
    ceph-mon --id a
    ceph osd create
    ceph-osd --id 0 --mkfs
    ceph-osd --id 0
    ceph osd pool create rbd 8
    rbd pool init rbd
}

# attach NAME: as another host would.
attach() {
    mkdir "$WORK/$1"
    rbd-fuse -c "$CEPH_CONF" -p rbd -r disk "$WORK/$1"
    await test -e "$WORK/$1/disk"
}

unmount_image
ip link set lo up
export CEPH_CONF=$WORK/ceph.conf
start_cluster &>"$WORK/ceph.log"
rbd create --size 256M disk
attach first
try_storage "$WORK/first/disk"
umount "$WORK/first"

echo "from another client"
attach second
verify_storage "$WORK/second/disk"
