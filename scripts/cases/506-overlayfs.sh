# overlayfs, with its lower layer in a snapshot.
# groups: auto programs

populate .
snapshot . layer
remember . layer
mkdir "$WORK"/{upper,scratch,merged}
mount -t overlay overlay -o "lowerdir=$SNAPSHOTS/layer,upperdir=$WORK/upper,workdir=$WORK/scratch" "$WORK/merged"
disturb .
holds "the overlay shows the layer" diff -r --exclude fifo "$SNAPSHOTS/layer" "$WORK/merged"
echo more >>"$WORK/merged/small"
rm -r "$WORK/merged/many"
cat "$WORK/merged/small"
getfattr --absolute-names --only-values -n user.colour "$WORK/upper/small" && echo
umount "$WORK/merged"
holds "the layer is unchanged" is_as "$SNAPSHOTS/layer" layer
