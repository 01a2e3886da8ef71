# A snapshot keeps the tree as it was, and refuses every change.
# groups: auto versions
# user: nobody

populate .
remember . before
snapshot . old
disturb .
remember . after

for when in "at once" "after a remount"; do
    holds "$when, the snapshot has the old tree" is_as .snapshots/old before
    holds "$when, the branch has the new tree" is_as . after
    remount
done

cd .snapshots/old || exit
refused write dd of=small conv=notrunc status=none
refused create mkdir new
refused unlink rm -f small
refused rename mv small renamed
refused link ln small linked
refused chmod chmod 777 small
refused utimes touch -h deep/symlink
refused setxattr setfattr -n user.new -v 1 small
refused "link into the branch" ln small "$MNT/linked"
holds "the snapshot is unchanged" is_as . before
