//! Resetting a branch to a snapshot: the branch gives up its leaf and takes a new child of the snapshot.

use stratafs_engine::{Intent, Transaction};

use super::{Hidden, NewName};
use crate::edit::METADATA;
use crate::{Filesystem, Handle, Invalidation, Result, VersionKind};

impl Filesystem {
    /// Resets a branch to any snapshot, atomically and durably. With `keep`, the abandoned state becomes a snapshot of
    /// that name. The branch's orphans are gone afterwards.
    pub fn rollback(&self, branch: Handle, snapshot: Handle, keep: Option<&[u8]>) -> Result<()> {
        self.rollback_invalidating(branch, snapshot, keep).map(drop)
    }

    /// As [`rollback`](Self::rollback), and tells what became stale.
    #[doc(hidden)]
    pub fn rollback_invalidating(&self, branch: Handle, snapshot: Handle, keep: Option<&[u8]>) -> Result<Invalidation> {
        let (open, goal) = (self.open_branch(branch)?, self.open_snapshot(snapshot)?.version()?);
        let keep = keep.map(|name| NewName::new(VersionKind::Snapshot, name));
        keep.iter().try_for_each(|name| self.globals()?.check_free(name))?;
        let mut writer = open.lock()?;
        let invalidation = self.invalidation(branch, writer.version, goal)?;
        let kept = keep.map(|name| -> Result<_> {
            Ok((Hidden::freeze(self, self.begin(METADATA)?, &mut writer)?.into_tidy()?, name))
        });
        let kept = kept.transpose()?;

        let mut reset = |mut transaction: Transaction| {
            let leaf = transaction.clone_version(goal)?;
            transaction.retire(writer.version);
            self.unfinished.delete_keys(branch, &mut transaction)?;
            writer.commit_move(transaction, leaf)
        };
        // Going back is a way out of a full image, so it may draw on the reserve.
        let transaction = self.begin(Intent::Retire)?;
        match kept {
            Some((hidden, name)) => hidden.publish_with(transaction, &name, reset).map(drop)?,
            None => reset(transaction)?,
        }
        self.unfinished.clear(branch);
        drop(writer);
        self.release_merged_states();
        self.sync().map(|()| invalidation)
    }
}
