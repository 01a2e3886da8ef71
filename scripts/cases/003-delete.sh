# Deleting a version frees what only it held, whatever descends from it, and harms no other.
# groups: auto versions
# user: nobody

# Each file has 16 MiB, which dwarfs the metadata.
empty_mib=$(used_mib)
report() { echo "$1: space for $((($(used_mib) - empty_mib + 8) / 16)) files"; }

for name in first second third; do
    noise 16M >own
    [[ $name != first ]] || noise 16M >common
    snapshot . "$name"
    remember . "$name"
done
clone .snapshots/second left
clone .snapshots/second right
rm own common
report "three snapshots and two clones"

stratafs delete .snapshots/second
report "without the clones' origin"
holds "a clone is whole" is_as .branches/left second
noise 16M >.branches/left/own
rm .branches/right/own
report "once neither clone sees its file"

stratafs delete .snapshots/first
report "without the oldest"
remount
holds "the newest is whole" is_as .snapshots/third third

exec 3<.branches/left/own
stratafs delete .branches/left .branches/right .snapshots/third
refused "reading a file left open" cat <&3
exec 3<&-
report "without any"
