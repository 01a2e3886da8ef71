//! Building a new state of a branch from its present one, without holding up its writers.
//!
//! If what they do meanwhile cannot be [carried over](super::carry_over), the build starts again from the newer state.
//! The last attempt makes them wait, so it always counts.

use stratafs_engine::{Intent, Transaction, Version};

use super::carry_over::{DependsOn, Target, changes_since};
use super::commit::Paused;
use super::observer::Observer;
use crate::posix::cleanup;
use crate::volume::Volume;
use crate::volume::edit::METADATA;
use crate::volume::hidden::Hidden;
use crate::volume::quota;
use crate::volume::table::{OpenVersion, Writer};
use crate::volume::tree::Tree;
use crate::{Handle, Result};

const UNLOCKED_ATTEMPTS: usize = 2;
/// While the writers have made more than `FEW_CHANGES`, these are carried over without stopping them, this many times.
const UNLOCKED_ROUNDS: usize = 4;
const FEW_CHANGES: u64 = 256;

/// What a builder works on.
#[derive(Clone, Copy)]
pub(crate) struct Draft {
    /// The frozen state of the branch.
    pub(crate) before: Version,
    /// A writable copy of that state, in which no truncation is pending.
    pub(crate) result: Version,
}

/// What a builder made of a draft.
pub(crate) struct Built<'a, T> {
    pub(crate) value: T,
    /// Whether the branch is to switch to the draft. If not, the draft is discarded.
    pub(crate) switch: bool,
    /// The paths that must stay as they were for the draft to be right, beyond the files that the builder changed.
    pub(crate) depends_on: Option<Box<DependsOn<'a>>>,
}

impl<T> Built<'_, T> {
    pub(crate) fn new(value: T, switch: bool) -> Self {
        Self { value, switch, depends_on: None }
    }
}

/// Lets `build` change a draft of a branch, and switches to it. `build` may be called again with a newer draft. The
/// caller syncs.
pub(crate) fn rebuild_branch<'a, T>(
    volume: &Volume,
    branch: Handle,
    observer: &dyn Observer,
    mut build: impl FnMut(Draft) -> Result<Built<'a, T>>,
) -> Result<T> {
    let open = volume.open_branch(branch)?;
    let _rebuilding = open.rebuilding.lock();
    for _ in 0..UNLOCKED_ATTEMPTS {
        let attempt = Attempt::start(volume, &open)?;
        let Built { value, switch, depends_on } = build(attempt.draft())?;
        if !switch || attempt.try_switch(observer, depends_on.as_deref())?.is_none() {
            return Ok(value);
        }
    }
    let mut paused = Paused::new(volume, &open, observer)?;
    let frozen = Frozen::new(volume, volume.begin(METADATA)?, &mut paused.writer)?;
    let attempt = Attempt::new(volume, &open, frozen)?;
    let Built { value, switch, .. } = build(attempt.draft())?;
    if switch {
        attempt.check_quota()?;
        switch_to(volume, paused, attempt.result)?;
    }
    Ok(value)
}

/// As [`rebuild_branch`], for a builder that cannot run again and may wait for long. If the branch cannot switch to the
/// draft, this hands it back. It may then also hold a part of what the writers did meanwhile.
pub(crate) fn build_once<'a, T>(
    volume: &'a Volume,
    branch: &'a OpenVersion,
    observer: &dyn Observer,
    build: impl FnOnce(Draft) -> Result<T>,
) -> Result<(T, Option<Hidden<'a>>)> {
    let attempt = Attempt::start(volume, branch)?;
    let value = build(attempt.draft())?;
    let _rebuilding = branch.rebuilding.lock();
    Ok((value, attempt.try_switch(observer, None)?))
}

/// A state of the branch, and the leaf in which its writers went on from there.
struct Frozen<'a> {
    state: Hidden<'a>,
    leaf: Version,
}

impl<'a> Frozen<'a> {
    fn new(volume: &'a Volume, transaction: Transaction, writer: &mut Writer<'_>) -> Result<Self> {
        Ok(Self { state: Hidden::freeze(volume, transaction, writer)?, leaf: writer.version })
    }
}

/// One draft of a branch.
struct Attempt<'a> {
    volume: &'a Volume,
    branch: &'a OpenVersion,
    frozen: Frozen<'a>,
    result: Hidden<'a>,
}

impl<'a> Attempt<'a> {
    fn start(volume: &'a Volume, branch: &'a OpenVersion) -> Result<Self> {
        let frozen = Frozen::new(volume, volume.begin(METADATA)?, &mut branch.lock()?)?;
        Self::new(volume, branch, frozen)
    }

    fn new(volume: &'a Volume, branch: &'a OpenVersion, frozen: Frozen<'a>) -> Result<Self> {
        let result = Hidden::leaf(volume, Some(frozen.state.version))?;
        // Truncations are completed first, so that the builder may overwrite or delete those files. Orphans stay open.
        let mut truncated = Vec::new();
        for &id in &frozen.state.orphans {
            truncated.extend(volume.engine.view(frozen.state.version)?.linked_inode(id)?.map(|_| id));
        }
        cleanup::clean_up_hidden(volume, result.version, &truncated)?;
        Ok(Self { volume, branch, frozen, result })
    }

    fn draft(&self) -> Draft {
        Draft { before: self.frozen.state.version, result: self.result.version }
    }

    fn check_quota(&self) -> Result<()> {
        let Draft { before, result } = self.draft();
        quota::check_switch(&self.volume.engine, self.branch.settings().quota_bytes, before, result)
    }

    /// Switches to the draft, if what the writers did can be carried over, and otherwise hands it back.
    ///
    /// It also fails if someone has frozen the branch since the start. That state, of which there may be a
    /// snapshot, must be an ancestor of whatever contains it, or `log` and later merges would not know of it.
    fn try_switch(self, observer: &dyn Observer, depends_on: Option<&DependsOn<'_>>) -> Result<Option<Hidden<'a>>> {
        self.check_quota()?;
        let Self { volume, branch, mut frozen, result } = self;
        let built = changes_since(volume, frozen.state.version, result.version)?;
        let target = Target { volume, draft: result.version, built, depends_on };
        for _ in 0..UNLOCKED_ROUNDS {
            let (transaction, mut writer) = (volume.begin(Intent::Shrink)?, branch.lock()?);
            if writer.version != frozen.leaf
                || changes_since(volume, frozen.state.version, frozen.leaf)?.max_len() <= FEW_CHANGES
            {
                break;
            }
            let later = Frozen::new(volume, transaction, &mut writer)?;
            drop(writer);
            if !target.carry_over(frozen.state.version, later.state.version)? {
                return Ok(Some(result));
            }
            frozen = later;
        }
        let paused = Paused::new(volume, branch, observer)?;
        if paused.writer.version != frozen.leaf || !target.carry_over(frozen.state.version, frozen.leaf)? {
            return Ok(Some(result));
        }
        drop(target);
        switch_to(volume, paused, result).map(|()| None)
    }
}

/// The draft holds all that the branch's writers have done.
fn switch_to(volume: &Volume, mut paused: Paused<'_>, draft: Hidden<'_>) -> Result<()> {
    for id in volume.orphans.of_branch(paused.writer.open.handle) {
        if volume.engine.view(draft.version)?.find_inode(id)?.is_some_and(|inode| inode.needs_cleanup()) {
            paused.orphans.push(id);
        }
    }
    paused.switch(draft, Intent::Shrink, None)
}
