# rsync and tar carry a tree into a branch and out again, with its links, holes and attributes.
# groups: auto programs
# user: nobody

# By itself rsync takes times within one second for equal, and leaves them unset.
copy() { rsync -aHAXS --modify-window=-1 "$@"; }
archive() { tar --format=posix --xattrs --acls --sparse --preserve-permissions "$@"; }
is_sparse() { (($(stat -c %b "$1") < 1000)); }

branch=$(stratafs clone . work)
populate "$WORK/source"
copy "$WORK/source/" "$branch/synced"
mkdir "$branch/unpacked" "$WORK/unpacked"
archive -C "$WORK/source" -c . | archive -C "$branch/unpacked" -x
remount

copy "$branch/synced/" "$WORK/synced"
archive -C "$branch/unpacked" -c . | archive -C "$WORK/unpacked" -x
for tree in "$branch/synced" "$WORK/synced" "$branch/unpacked" "$WORK/unpacked"; do
    holds "${tree#"$WORK"/} is the same" same_trees "$WORK/source" "$tree"
    holds "and sparse" is_sparse "$tree/sparse"
done
echo "left for a second rsync: $(copy --itemize-changes "$WORK/source/" "$branch/synced" | wc -l)"

disturb "$WORK/source"
copy --delete --checksum "$WORK/source/" "$branch/synced"
holds "an update is the same" same_trees "$WORK/source" "$branch/synced"
