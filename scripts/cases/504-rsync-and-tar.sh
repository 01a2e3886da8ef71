# rsync and tar carry a tree into a branch and out again, with its links, holes and attributes.
# groups: auto programs
# user: nobody

archive() { tar --format=posix --xattrs --acls --sparse --preserve-permissions "$@"; }
is_sparse() { (($(stat -c %b "$1") < 1000)); }

branch=$(stratafs clone . work)
populate "$WORK/source"
rsync -aHAXS "$WORK/source/" "$branch/synced"
mkdir "$branch/unpacked" "$WORK/unpacked"
archive -C "$WORK/source" -c . | archive -C "$branch/unpacked" -x
remount

rsync -aHAXS "$branch/synced/" "$WORK/synced"
archive -C "$branch/unpacked" -c . | archive -C "$WORK/unpacked" -x
for tree in "$branch/synced" "$WORK/synced" "$branch/unpacked" "$WORK/unpacked"; do
    holds "${tree#"$WORK"/} is the same" same_trees "$WORK/source" "$tree"
    holds "and sparse" is_sparse "$tree/sparse"
done
echo "left for a second rsync: $(rsync -aHAXSi "$WORK/source/" "$branch/synced" | wc -l)"

disturb "$WORK/source"
rsync -aHAXS --delete --modify-window=-1 "$WORK/source/" "$branch/synced"
holds "an update is the same" same_trees "$WORK/source" "$branch/synced"
