# Mounts and working directories move with their directories. One that must go is named.
# groups: auto versions

mkdir -p {a,b}/volume outer/inner/volume doomed "$WORK"/{a,b,inner}
for name in a b inner; do echo "$name" >"$WORK/$name/name"; done
echo covered >config
echo "bound elsewhere" >shared
echo host | tee "$WORK/config" >"$WORK/shared"
snapshot . before
clone . work
(
    cd .branches/work || exit
    mv a swap; mv b a; mv swap b
    mv outer/inner inner; mv outer inner/outer
    rmdir doomed
    echo "still covered" >config
    echo "edited in the branch" >shared
)
mount --bind "$WORK/a" a/volume
mount --bind "$WORK/b" b/volume
mount --bind "$WORK/inner" outer/inner/volume
mount --bind "$WORK/a" doomed
mount --bind "$WORK/config" config
mount --bind shared "$WORK/shared"

cd outer || exit
stratafs merge work 2>&1 >/dev/null | sed "s|$MNT/||"
here=$(/bin/pwd -P)
echo "working directory: ${here#"$MNT"/}"
cd "$MNT" || exit
cat {a,b,inner}/volume/name config "$WORK/shared"

stratafs rollback before
cat {a,b,outer/inner}/volume/name config "$WORK/shared"
umount {a,b,outer/inner}/volume config "$WORK/shared"
holds "the branch is as the snapshot" same_trees . .snapshots/before
holds "nothing was done to the volumes" test "$(cat "$WORK"/{a,b,inner}/name "$WORK/config")" = $'a\nb\ninner\nhost'
