# `sync`, `dirsync` and `ro` make changes durable, whether they are given at the start or by a remount.
# groups: auto crash

after_a_kill() { kill_daemon && stratafs umount "$MNT" && mount_image "$@"; }
change_options() { stratafs mount "$IMAGE" "$MNT" -o "remount,$1"; }
image_state() { stat -c '%y %b' "$IMAGE"; }
times_logged() { test "$(grep -c "$1" "$WORK/daemon.log")" = "$2"; }

# survives CHANGE QUESTION: prints the answer to the question after the change and a kill.
survives() {
    eval "$1"
    after_a_kill sync
    echo "$1: $(eval "$2")"
}

echo 'some text' | tee file >source
remount sync
survives 'chmod 600 file' 'stat -c %a file'
survives 'truncate -s 4 file' 'stat -c %s file'
survives 'chown 12:34 file' 'stat -c %u:%g file'
survives 'touch -d @1000 file' 'stat -c %Y file'
survives 'setfattr -n user.a -v b file' 'getfattr --only-values -n user.a file'
survives 'setfattr -x user.a file' 'getfattr -d file'
survives 'fallocate -l 9000 file' 'stat -c %s file'

remount
change_options sync
chmod 640 file
after_a_kill
echo "chmod after remount,sync: $(stat -c %a file)"

change_options dirsync
mkdir made
after_a_kill
holds "mkdir after remount,dirsync" test -d made

for n in {1..200}; do echo "$n" >"made/$n"; done
change_options ro
after_a_kill
echo "files after remount,ro: $(cat made/* | wc -l)"

# Deleting leaves work for the background.
noise 20M >large
stratafs sync .
rm -r large made
change_options ro
before=$(image_state)
stratafs sync --reclaim .
sleep 5
holds "the image is left alone" test "$(image_state)" = "$before"

change_options rw
echo again >file
background_has_committed() { test "$(image_state)" != "$before"; }
await background_has_committed

# Without the helper, the daemon learns of it from the table of mounts.
echo 'no helper' >file
mount --internal-only -o remount,ro "$MNT"
await times_logged 'remounted read-only' 3
after_a_kill
echo "after a remount with no helper: $(<file)"
