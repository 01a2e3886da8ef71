# When snapshots hold all the space, each way out works: delete, rollback and grow.
# groups: auto full
# size: 64M

populate kept
remember kept kept
snapshot . small
noise 20M >held
snapshot . large
fill filler
holds "removing a file that a snapshot holds" rm held
refused "writing after that" dd if=/dev/zero of=more bs=1M count=8 conv=fsync status=none

stratafs delete .snapshots/large
holds "writing after the snapshot is deleted" overwrite more 0 16M

fill filler2
stratafs rollback . .snapshots/small
holds "writing after a rollback" overwrite more 0 16M

fill filler
stratafs grow . 128M >/dev/null
holds "writing after the image has grown" overwrite grown 0 48M
remount
holds "the earlier files are whole" is_as kept kept
