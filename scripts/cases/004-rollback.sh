# A rollback shows at once, through the kernel's warm caches, and can itself be undone.
# groups: auto versions
# user: nobody

populate .
remember . old
snapshot . old
disturb .
holds "a deleted name is missing" test ! -e many/10

exec 3>>small
echo "still in the cache" >&3
remember . new
stratafs rollback . .snapshots/old --keep abandoned 2>"$WORK/warning"
holds "the shell is named" grep -q "bash (process $$) uses small" "$WORK/warning"
holds "the branch is as the snapshot" is_as . old
holds "the abandoned state is kept" is_as .snapshots/abandoned new
refused "writing to a file left open" bash -c 'echo late >&3'
{ exec 3>&-; } 2>/dev/null

clone . side
stratafs rollback .branches/side .snapshots/abandoned
holds "another branch takes the later state" is_as .branches/side new
remount
holds "after a remount, the branch" is_as . old
stratafs rollback . .snapshots/abandoned
holds "the rollback is undone" is_as . new
