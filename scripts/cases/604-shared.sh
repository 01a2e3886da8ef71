# Shared images on NBD exports that two hosts attach: refusal, a race, a killed holder and a stopped one.
# groups: auto storage
#
# A host is an attachment of its own and a UTS namespace. The parts wait for leases to run out, so they run side by
# side. The image is encrypted as well on the CoW index.

# start_part NAME: makes a shared image on a new export, and attaches that as alpha/disk and beta/disk.
start_part() {
    local host
    mkdir "$WORK/$1"
    cd "$WORK/$1" || return
    truncate -s 128M export
    qemu-nbd --fork --persistent --bind 127.0.0.1 --port "$2" --shared 4 --discard unmap --format raw export
    for host in alpha beta; do
        mkdir $host $host.mnt
        (nbdfuse --connections 1 $host/disk "nbd://127.0.0.1:$2" &>$host.log &)
        await test -e $host/disk
    done
    on alpha mkfs alpha/disk --index "$INDEX" --shared --force "${encrypt[@]}" >/dev/null
}

# on HOST ARGUMENT...: runs stratafs under that host name.
on() { unshare --uts bash -c "echo $1 >/proc/sys/kernel/hostname && exec stratafs \"\$@\"" "$@"; }
mount_on() { on "$1" mount "$1/disk" "$1.mnt" "${key[@]}" "${@:2}"; }
daemon_of() { stratafs status "$1.mnt" --json | grep -oP '"pid": *\K[0-9]+'; }
is_clean() { on "$1" fsck -n --data "$1/disk" "${key[@]}" >fsck.log; }
contents() { dd if="$1/disk" bs=1M iflag=direct status=none | cksum; }
is_gone() { ! kill -0 "$1" 2>/dev/null; }

refusal() {
    start_part refusal 10801
    mount_on alpha
    noise 2M >alpha.mnt/data
    remember alpha.mnt refusal
    local daemon
    daemon=$(daemon_of alpha)
    {
        refused "mount" mount_on beta
        refused "mount -o ro" mount_on beta -o ro
        refused "fsck -n" on beta fsck -n beta/disk "${key[@]}"
        refused "fsck -y" on beta fsck -y beta/disk "${key[@]}"
        refused "mkfs --force" on beta mkfs --force beta/disk
    } | sed "s/process $daemon/its daemon/"
    stratafs umount alpha.mnt
    echo "after umount the other host need not wait: $(mount_on beta -o ro 2>&1 && echo yes)"
    holds "it sees the data" is_as beta.mnt refusal
    refused "a read-only mount holds the image too" mount_on alpha | sed 's/ (process.*//'
    stratafs umount beta.mnt
    local before
    before=$(contents alpha)
    holds "fsck is clean" is_clean alpha
    holds "and wrote nothing" test "$before" = "$(contents alpha)"
}

race() {
    start_part race 10802
    local round winner loser
    for round in 1 2 3 4; do
        mount_on alpha 2>alpha.error &
        mount_on beta 2>beta.error &
        wait
        if mountpoint -q alpha.mnt; then winner=alpha loser=beta; else winner=beta loser=alpha; fi
        mountpoint -q $winner.mnt
        holds "round $round: the loser is told who won" grep -q "in use by host $winner" $loser.error
        echo "$round" >>$winner.mnt/rounds
        [[ $round != 4 ]] || holds "every winner's write is there" test "$(<$winner.mnt/rounds)" = "$(seq 4)"
        stratafs umount $winner.mnt
    done
    holds "fsck is clean" is_clean beta
}

killed() {
    start_part killed 10803
    mount_on alpha
    populate alpha.mnt
    remember alpha.mnt killed
    stratafs sync alpha.mnt
    kill -KILL "$(daemon_of alpha)"
    mount_on beta 2>&1 | sed -E 's/[0-9]+/N/g'
    holds "all that was synced is there" is_as beta.mnt killed
    stratafs umount alpha.mnt
    stratafs umount beta.mnt
    holds "fsck is clean" is_clean beta
}

stopped() {
    start_part stopped 10804
    mount_on alpha
    noise 3M >alpha.mnt/kept
    stratafs sync alpha.mnt
    local daemon kept before
    daemon=$(daemon_of alpha) kept=$(cksum <alpha.mnt/kept)
    while noise 1M | dd of=alpha.mnt/busy conv=notrunc,fsync bs=1M iflag=fullblock; do :; done &>/dev/null &
    await test -s alpha.mnt/busy
    kill -STOP "$daemon"
    mount_on beta 2>/dev/null
    holds "the successor has what was synced" test "$kept" = "$(cksum <beta.mnt/kept)"
    noise 20M >beta.mnt/later
    stratafs umount beta.mnt
    before=$(contents beta)

    kill -CONT "$daemon"
    wait
    holds "the old holder's writes fail" eval '! dd if=/dev/zero of=alpha.mnt/late count=1 conv=fsync &>/dev/null'
    stratafs umount alpha.mnt 2>&1 | grep -o 'the heartbeat stood still' || true
    await is_gone "$daemon"
    holds "it changed nothing" test "$before" = "$(contents beta)"
    holds "fsck is clean" is_clean beta
}

unmount_image
ip link set lo up
key=() encrypt=()
if [[ $INDEX == cow ]]; then
    echo secret >"$WORK/key"
    key=(--key-file "$WORK/key") encrypt=(--encrypt "${key[@]}")
fi
parts=(refusal race killed stopped)
for part in "${parts[@]}"; do "$part" &>"$WORK/$part.printed" & done
wait
for part in "${parts[@]}"; do echo "$part" && sed 's/^/  /' "$WORK/$part.printed"; done
