//! Replacing the state of a branch, atomically, with one that takes many transactions to build.
//!
//! 1. The branch is frozen, and a hidden copy of it, the *draft*, is made.
//! 2. The caller changes the draft.
//! 3. One transaction *switches* the branch to the draft. Until then a crash or an error leaves no trace.

use stratafs_engine::{Intent, Version};

use crate::ops::diff::invalidation;
use crate::ops::diff::invalidation::Invalidation;
use crate::posix::cleanup;
use crate::volume::Volume;
use crate::volume::edit::METADATA;
use crate::volume::hidden::Hidden;
use crate::volume::records::GlobalKey;
use crate::volume::tree::Tree;
use crate::{Handle, Result};

/// What a builder works on.
#[derive(Clone, Copy)]
pub(crate) struct Draft {
    /// The frozen state of the branch.
    pub(crate) before: Version,
    /// A writable copy of that state, in which no truncation is pending.
    pub(crate) result: Version,
}

/// What a builder made of a draft.
pub(crate) struct Built<T> {
    pub(crate) value: T,
    /// Whether the branch is to switch to the draft. If not, the draft is discarded.
    pub(crate) switch: bool,
}

/// Lets `build` change a draft of a branch, and switches to it if `allow`, which is shown what would become stale,
/// agrees. `build` may be called again with a newer draft. The caller syncs.
pub(crate) fn rebuild_branch<T>(
    volume: &Volume,
    branch: Handle,
    allow: &dyn Fn(&Invalidation) -> Result<()>,
    mut build: impl FnMut(Draft) -> Result<Built<T>>,
) -> Result<(T, Invalidation)> {
    let open = volume.open_branch(branch)?;
    let transaction = volume.begin(METADATA)?;
    let mut writer = open.lock()?;
    let before = Hidden::freeze(volume, transaction, &mut writer)?;
    let result = Hidden::leaf(volume, Some(before.version))?;
    // Truncations are completed first, so that the builder may overwrite or delete those files. Orphans stay open.
    let mut truncated = Vec::new();
    for &id in &before.orphans {
        truncated.extend(volume.engine.view(before.version)?.linked_inode(id)?.map(|_| id));
    }
    cleanup::clean_up_hidden(volume, result.version, &truncated)?;

    let draft = Draft { before: before.version, result: result.version };
    let Built { value, switch } = build(draft)?;
    if !switch {
        return Ok((value, Invalidation::default()));
    }
    let invalidation = invalidation::of_switch(volume, branch, draft.before, draft.result)?;
    allow(&invalidation)?;
    result.claim(volume.begin(Intent::Shrink)?, |mut transaction| {
        // The scan for unused merge parents holds this lock, and must see the draft either as hidden or as the branch.
        let _names = volume.names.lock();
        for &id in &truncated {
            transaction.delete(Version::GLOBAL, &GlobalKey::OrphanList(branch, id).encode())?;
        }
        transaction.retire(writer.version);
        writer.commit_move(transaction, draft.result)
    })?;
    volume.orphans.update(&truncated.iter().map(|&id| (branch.node(id), false)).collect::<Vec<_>>());
    Ok((value, invalidation))
}
