# `push`, `pull` and `remote` with a store in a directory, as an ordinary user.
# groups: auto
# user: nobody
# size: 256M

store=$WORK/a\ store
url=file://$store
key=(--key-file "$WORK/key")
stored_kib() { du -sk --apparent-size "$store" | cut -f 1; }
names() { stratafs remote list "$url" "${key[@]}" | cut -f 1; }

noise 32 | base64 >"$WORK/key"
populate tree
snapshot . first
disturb tree
snapshot . $'odd \xff name'
mkdir "$WORK/other"
stratafs mount "$WORK/other.img" "$WORK/other" --create 128M

refused "a list of nothing" stratafs remote list "$url"
refused "a branch" stratafs push "$MNT" "$url"
refused "a bucket without s3://" stratafs push first bucket/prefix
refused "a key file that is not there" stratafs push first "$url" --key-file "$WORK/missing"
holds "none of those made a store" test ! -e "$store"

stratafs push first "$url" "${key[@]}"
whole=$(stored_kib)
stratafs push $'odd \xff name' "$url" "${key[@]}"
holds "the second push stored only the change" test $(($(stored_kib) - whole)) -lt 1400
stratafs push first "$url" "${key[@]}"
names
stratafs remote list "$url" --json "${key[@]}" |
    python3 -c 'import json, sys; print([sorted(snapshot) for snapshot in json.load(sys.stdin)][1])'
holds "a path names the same store" test "$(cd "$WORK" && stratafs remote list './a store' "${key[@]}" | wc -l)" = 2
holds "the store shows no name" test -z "$(grep -rlE 'hard-link|first' "$store" || true)"

refused "no key" stratafs pull "$url" first "$WORK/other"
refused "the wrong key" stratafs pull "$url" first "$WORK/other" --key-file <(echo guess)
refused "the wrong name" stratafs pull "$url" frist "$WORK/other" "${key[@]}"
for name in $'odd \xff name' first first; do
    pulled=$(stratafs pull "$url" "$name" "$WORK/other" "${key[@]}")
    holds "the pulled snapshot is equal" same_trees "$SNAPSHOTS/$name" "$pulled"
done
stratafs remote verify "$url" "${key[@]}" | cut -d , -f 1

stratafs remote delete "$url" first "${key[@]}"
names
stratafs delete "$WORK"/other/.snapshots/*
pack=$(find "$store/packs" -type f -size +2M)
cp "$pack" "$WORK/pack"
overwrite "$pack" 2000000 16
stratafs remote verify "$url" "${key[@]}" 2>/dev/null | sed 's/packs[^ ]*/PACK/; s/,.*//' || echo "status $?"
refused "a pull of it" stratafs pull "$url" $'odd \xff name' "$WORK/other" "${key[@]}" | sed 's/packs[^ ]*/PACK/'
holds "it left no snapshot" test -z "$(ls -A "$WORK/other/.snapshots")"
cp "$WORK/pack" "$pack"
pulled=$(cd "$WORK/other" && stratafs pull "$url" $'odd \xff name' "${key[@]}")
holds "the one that is left is whole" same_trees "$SNAPSHOTS/"$'odd \xff name' "$pulled"

# A push that was killed while it wrote a pack has left this.
touch "${pack%-*}-98#1"
stratafs remote delete "$url" $'odd \xff name' "${key[@]}"
find "$store" -type f -printf '%P\n' | sort
stratafs umount "$WORK/other"
stratafs fsck -n --data "$WORK/other.img" >/dev/null
