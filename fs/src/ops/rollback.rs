//! Resetting a branch to a snapshot: the branch gives up its leaf and takes a new child of the snapshot.

use stratafs_engine::{Intent, Transaction};

use crate::ops::diff::invalidation;
use crate::ops::diff::invalidation::Invalidation;
use crate::ops::lifecycle;
use crate::volume::Volume;
use crate::volume::edit::METADATA;
use crate::volume::globals::NewName;
use crate::volume::hidden::Hidden;
use crate::{Handle, Result, VersionKind};

/// Returns what became stale. The caller syncs.
pub(crate) fn rollback(volume: &Volume, branch: Handle, snapshot: Handle, keep: Option<&[u8]>) -> Result<Invalidation> {
    let (open, goal) = (volume.open_branch(branch)?, volume.open_snapshot(snapshot)?.version()?);
    let keep = keep.map(|name| NewName::new(VersionKind::Snapshot, name));
    keep.iter().try_for_each(|name| volume.globals()?.check_free(name))?;
    let mut writer = open.lock()?;
    let invalidation = invalidation::of_switch(volume, branch, writer.version, goal)?;
    let kept = keep.map(|name| -> Result<_> {
        Ok((lifecycle::for_snapshot(volume, Hidden::freeze(volume, volume.begin(METADATA)?, &mut writer)?)?, name))
    });
    let kept = kept.transpose()?;

    let mut reset = |mut transaction: Transaction| {
        let leaf = transaction.clone_version(goal)?;
        transaction.retire(writer.version);
        volume.orphans.delete_keys(branch, &mut transaction)?;
        writer.commit_move(transaction, leaf)
    };
    // Going back is a way out of a full image, so it may draw on the reserve.
    let transaction = volume.begin(Intent::Retire)?;
    match kept {
        Some((hidden, name)) => hidden.publish_with(transaction, &name, reset).map(drop)?,
        None => reset(transaction)?,
    }
    volume.orphans.clear(branch);
    drop(writer);
    Ok(invalidation)
}
