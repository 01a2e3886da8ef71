# Clones share their origin's blocks and none of its later changes.
# groups: auto versions
# user: nobody

populate .
noise 40M >bulk
remember . origin
before_mib=$(used_mib)
snapshot . origin
clone .snapshots/origin of-snapshot
mkdir .branches/of-main
clone .branches/of-main of-clone
cp bulk .branches/of-clone/copy
holds "three clones and a copy take under 4 MiB" test $(($(used_mib) - before_mib)) -lt 4
rm .branches/of-clone/copy

for branch in of-snapshot of-clone; do
    disturb ".branches/$branch"
    remember ".branches/$branch" "$branch"
done
rm -r ./*

remount
holds "the untouched clone is as its origin was" is_as .branches/of-main origin
for branch in of-snapshot of-clone; do
    holds "$branch has its own changes" is_as ".branches/$branch" "$branch"
done
remount version=of-clone
holds "a clone mounts as the root" is_as . of-clone
ls .branches
