# `receive` from a file and with --dry-run, and what `send` says of a damaged file.
# groups: auto
# size: 128M

mkdir dir
yes MARKER-OF-THE-VICTIM | head -c 1M >dir/victim || true
snapshot . first
echo more >>dir/victim
mv dir/victim dir/renamed
snapshot . second
stratafs send first >"$WORK/full"
stratafs send second --from first >"$WORK/next"
mkdir "$WORK/other"
cd "$WORK" || exit

echo "with no mount"
stratafs receive --dry-run <full | sed 's/ (.*//; /^created/d'
stratafs receive --dry-run next | sed 's/ (.*//; /^created/d'
head -c 100000 full >short
refused "a stream that is cut" stratafs receive --dry-run short

stratafs mount other.img other --create 64M
refused "without its base" stratafs receive other next --dry-run | tail -n 1
stratafs receive other full --dry-run >/dev/null
holds "a dry run makes nothing" test ! -e other/.snapshots/first
refused "a file that is not there" stratafs receive other missing
refused "the wrong order" stratafs receive full other
stratafs receive other full >/dev/null
refused "a second time" stratafs receive other full --dry-run | tail -n 1
stratafs receive other - <next >/dev/null
holds "the copy is equal" same_trees "$SNAPSHOTS/second" other/.snapshots/second
stratafs umount other

at=$(grep -abo -m 2000 MARKER-OF-THE-VICTIM other.img | tail -n 1 | cut -d : -f 1)
printf x | dd of=other.img bs=1 seek="$at" conv=notrunc status=none
stratafs mount other.img other
stratafs send other/.snapshots/first 2>&1 >/dev/null | grep -o 'cannot read dir/victim' || true
stratafs umount other
