# `import` copies a tree in whole or not at all, with the rights of the user who asks.
# groups: auto versions
# user: nobody
# size: 64M

populate "$WORK/tree"
remember "$WORK/tree" tree
holds "the name is missing" test ! -e copy
stratafs import "$WORK/tree" copy
holds "the copy is as the original" is_as copy tree
holds "holes are kept" test "$(stat -c %b copy/sparse)" -lt 100
stratafs import "$WORK/tree/large" copy/deep/one-file
holds "a single file" cmp "$WORK/tree/large" copy/deep/one-file
clone . side
stratafs import copy/many .branches/side/from-the-mount
holds "from the same mount into another branch" same_trees copy/many .branches/side/from-the-mount
# From another PID namespace the daemon cannot reach the command's pipe, and is fed by ioctl instead.
contained() { unshare --map-current-user --pid --fork "$@"; }
contained stratafs import "$WORK/tree/many" .branches/side/contained
holds "from a container" same_trees "$WORK/tree/many" .branches/side/contained
refused "an ACL that the container cannot read" contained stratafs import "$WORK/tree" new
stratafs import /etc/passwd passwd
echo "a file of root's becomes: $(stat -c %U passwd)"

snapshot . before
refused "a path that exists" stratafs import "$WORK/tree" copy
refused "a missing parent" stratafs import "$WORK/tree" no/where
refused "a snapshot" stratafs import "$WORK/tree" .snapshots/before/new
refused "outside a mount" stratafs import "$WORK/tree" "$WORK/new"
chmod 0 "$WORK/tree/small"
refused "an unreadable file" stratafs import "$WORK/tree" new
chmod 600 "$WORK/tree/small"
noise 70M >"$WORK/tree/too-large"
refused "more than fits" stratafs import "$WORK/tree" new
echo "changes after all that: $(stratafs diff before | wc -l)"
holds "the space is free again" test "$(used_mib)" -lt 32

remount
rm copy/deep/one-file
touch -r "$WORK/tree/deep" copy/deep
holds "after a remount" is_as copy tree
