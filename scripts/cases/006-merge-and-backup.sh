# A day's work: change a branch, merge it, and keep a backup on a second image by send and receive.
# groups: auto versions
# user: nobody

mkdir "$WORK/backup"
stratafs mount --create 256M "$WORK/backup.image" "$WORK/backup"
populate .
stratafs send "$(stratafs snapshot . monday)" | stratafs receive "$WORK/backup" >/dev/null

clone . experiment
disturb .branches/experiment
echo meanwhile >deep/note
stratafs merge .branches/experiment . >/dev/null
cp -p deep/note .branches/experiment/deep
holds "the merge brought the branch's work" diff -r --exclude fifo . .branches/experiment
stratafs send "$(stratafs snapshot . tuesday)" --from .snapshots/monday | stratafs receive "$WORK/backup" >/dev/null

for day in monday tuesday; do
    holds "the backup has $day" same_trees ".snapshots/$day" "$WORK/backup/.snapshots/$day"
done
stratafs umount "$WORK/backup"
IMAGE=$WORK/backup.image check_image
