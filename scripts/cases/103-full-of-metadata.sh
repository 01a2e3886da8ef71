# An image that small files have filled can be emptied, also while a snapshot holds half of them.
# groups: auto full
# size: 32M

make_small_files() { mkdir "$1" && noise "$2" | split -b 3000 -a 5 - "$1/"; }

empty_mib=$(used_mib)
make_small_files held 3M
snapshot . holder
remember held held
refused "filling the image" make_small_files filler 100M
remount
holds "removing every file" rm -r held filler
holds "the snapshot is whole" is_as .snapshots/holder/held held
stratafs delete .snapshots/holder
holds "all but 2 MiB are free again" test $(($(used_mib) - empty_mib)) -le 2
holds "and can be used" make_small_files again 3M
