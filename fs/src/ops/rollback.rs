//! Resetting a branch to a snapshot: the branch gives up its leaf and switches to a new child of the snapshot.

use stratafs_engine::Intent;

use crate::ops::lifecycle;
use crate::ops::switch::{Observer, Paused};
use crate::volume::Volume;
use crate::volume::edit::METADATA;
use crate::volume::globals::NewName;
use crate::volume::hidden::Hidden;
use crate::{ErrorKind, Handle, Result, VersionKind};

/// The caller syncs.
pub(crate) fn rollback(
    volume: &Volume,
    branch: Handle,
    snapshot: Handle,
    keep: Option<&[u8]>,
    observer: &dyn Observer,
) -> Result<()> {
    let (open, goal) = (volume.open_branch(branch)?, volume.open_snapshot(snapshot)?.version()?);
    let keep = keep.map(|name| NewName::new(VersionKind::Snapshot, name));
    keep.iter().try_for_each(|name| volume.globals()?.check_free(name))?;

    let attempt = |keeps_open_files| {
        // Going back is a way out of a full image, so it may draw on the reserve.
        let mut transaction = volume.begin(Intent::Retire)?;
        let leaf = transaction.clone_version(goal)?;
        let draft = Hidden::new(volume, transaction, leaf, |transaction| Ok(transaction.commit()?))?;
        let mut paused = Paused::new(volume, &open, observer)?;
        open.require_unprotected()?;
        paused.keeps_open_files = keeps_open_files;
        let kept = keep.as_ref().map(|name| -> Result<_> {
            let frozen = Hidden::freeze(volume, volume.begin(METADATA)?, &mut paused.writer)?;
            Ok((lifecycle::for_snapshot(volume, frozen)?, name))
        });
        let kept = kept.transpose()?;
        paused.switch(draft, Intent::Retire, kept)
    };
    match attempt(true) {
        // Keeping an open file takes some space, and its records must be readable. The rollback itself needs neither.
        Err(error) if matches!(error.kind(), ErrorKind::ImageFull | ErrorKind::Damaged) => attempt(false),
        outcome => outcome,
    }
}
