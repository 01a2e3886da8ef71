# After kill -9, `mount` names the remedy, `umount` clears the dead mount, and no orphan keeps its space.
# groups: auto crash
# user: nobody

empty_mib=$(used_mib)
populate .
exec 3>orphan
noise 32M >&3
rm orphan
remember . synced
snapshot . durable
kill_daemon

refused "mounting over it" stratafs mount "$IMAGE" "$MNT"
stratafs umount "$MNT"
exec 3>&-
holds "the image needs no repair" check_image
mount_image
holds "the branch is whole" is_as . synced
holds "the snapshot is whole" is_as .snapshots/durable synced
holds "the orphan's space is free" test "$(($(used_mib) - empty_mib))" -lt 16
