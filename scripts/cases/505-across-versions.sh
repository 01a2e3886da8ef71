# cp, diff, find and du take the same file in two versions for two files, and stay inside one version.
# groups: auto programs
# user: nobody

populate tree
rm tree/fifo
snapshot . old
clone . work
cd .branches/work || exit
# The size and mtime stay, so only the inode number can tell diff to read the file.
echo SMALL >tree/small
touch -r "$SNAPSHOTS/old/tree/small" tree/small
rm tree/many/7
diff -rq --no-dereference "$SNAPSHOTS/old" . | sed "s|$MNT/||" || true

cp -a "$SNAPSHOTS/old/tree/." tree
holds "cp -a restores over the same files" same_trees "$SNAPSHOTS/old/tree" tree
mv tree "$MNT/moved"
holds "mv carries a tree to another version" same_trees "$SNAPSHOTS/old/tree" "$MNT/moved"

cd "$MNT" || exit
echo "names of one file, in two versions: $(find . .snapshots -samefile tree/deep/medium | wc -l)"
echo "found from the root: $(find . -name small | wc -l)"
echo "inodes that du counts: $(du --inodes -s tree .snapshots/old/tree | cut -f 1 | paste -s -d ' ')"
rm -rf ./*
holds "rm -rf at the root spares the snapshot" test -s .snapshots/old/tree/small
