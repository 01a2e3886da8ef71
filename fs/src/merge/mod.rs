//! Three-way merge by file.
//!
//! 1. [`base`] finds the latest states that both sides contain, by their [`notes`]. The newest is the base, and
//!    [`doubt`] finds the files for which it will not do.
//! 2. [`identity`] tells which inodes of base, source and target are one file.
//! 3. [`plan`] merges the names, and [`fields`] the contents and attributes, of each file that the source changed. The
//!    target is only looked at where the source leads, so its own changes cost nothing.
//! 4. [`structure`] checks that the merged names form a tree.
//! 5. [`apply`] builds the result in a hidden clone of the target, and one transaction moves the branch there.
//!
//! The target is locked from the first step to the last. The base may have lost its data, so only its records are read.

mod apply;
mod base;
mod doubt;
mod fields;
mod identity;
mod notes;
mod pins;
mod plan;
mod structure;

use std::fmt;

use stratafs_engine::{Intent, Version};

use crate::compare::differences;
use crate::edit::{Edit, METADATA};
use crate::error::require;
use crate::records::GlobalKey;
use crate::tree::Tree;
use crate::versions::{Hidden, Writer};
use crate::{Caller, Difference, Filesystem, Handle, Invalidation, Result, VersionKind};
use plan::{Plan, Planner};

/// How often planning starts again because reclaim removed a version that it was reading.
const PLAN_RETRIES: usize = 16;

/// One of the two versions that are merged.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Side {
    /// The version whose changes are brought in.
    Source,
    /// The branch that receives them.
    Target,
}

/// How to merge.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct MergeOptions {
    /// Only tells what would happen.
    pub dry_run: bool,
    /// Settles conflicts for this side. One of [`ConflictKind::BaseUnknown`] stays if that would drop a file which this
    /// side may never have had.
    pub prefer: Option<Side>,
}

/// Why a file cannot be merged.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum ConflictKind {
    /// Both sides changed its bytes, or the same attribute, in different ways.
    BothEdited,
    /// One side changed or renamed it, and the other deleted it.
    EditedAndDeleted,
    /// The sides gave it different new names.
    BothRenamed,
    /// The sides put different files at this name.
    NameTaken,
    /// One side put it in a directory that the other deleted.
    FolderDeleted,
    /// With the renames of both sides, this directory would be inside itself.
    Cycle,
    /// Earlier merges leave it open which side changed it.
    BaseUnknown,
}

impl fmt::Display for ConflictKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::BothEdited => "edited on both sides",
            Self::EditedAndDeleted => "changed on one side and deleted on the other",
            Self::BothRenamed => "renamed differently on each side",
            Self::NameTaken => "a different file has this name on each side",
            Self::FolderDeleted => "put in a folder that the other side deleted",
            Self::Cycle => "the renames of both sides would put it inside itself",
            Self::BaseUnknown => "differs, and earlier merges leave it open which side changed it",
        })
    }
}

/// A file that cannot be merged.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Conflict {
    /// Its path in the target, or else in the source.
    pub path: Vec<u8>,
    /// The reason.
    pub kind: ConflictKind,
}

/// The outcome of a merge.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Merge {
    /// What changed in the target, or would in a dry run.
    pub changes: Vec<Difference>,
    /// By path. If there are any, nothing was changed.
    pub conflicts: Vec<Conflict>,
    /// What became stale in the target.
    #[doc(hidden)]
    pub invalidation: Invalidation,
}

/// The state of the source that is merged.
#[derive(Clone, Copy)]
struct Source {
    handle: Handle,
    version: Version,
}

impl Filesystem {
    /// Brings into a branch what any other version has changed since their common ancestor, or since they were last
    /// merged. It is atomic and durable, and shares data without copying it. Writers of the branch wait meanwhile.
    pub fn merge(&self, source: Handle, target: Handle, options: &MergeOptions) -> Result<Merge> {
        self.merge_if(source, target, options, &|_| Ok(()))
    }

    /// Merges if `allow`, which is shown what would become stale, agrees.
    pub(crate) fn merge_if(
        &self,
        source: Handle,
        target: Handle,
        options: &MergeOptions,
        allow: &dyn Fn(&Invalidation) -> Result<()>,
    ) -> Result<Merge> {
        require(source != target, libc::EINVAL, "a version cannot be merged into itself")?;
        let (open_source, open_target) = (self.open_version(source)?, self.open_branch(target)?);
        let frozen = (open_source.kind == VersionKind::Branch)
            .then(|| Hidden::freeze(self, self.begin(METADATA)?, &mut open_source.lock()?))
            .transpose()?;
        let version = frozen.as_ref().map_or_else(|| open_source.version(), |frozen| Ok(frozen.version))?;
        let source = Source { handle: source, version };

        let mut writer = open_target.lock()?;
        let attempt = || self.plan_merge(source.version, writer.version, options.prefer);
        let is_final = |plan: &Result<Plan>| !matches!(plan, Err(error) if error.errno() == libc::ESTALE);
        let plan = (0..PLAN_RETRIES).map(|_| attempt()).find(is_final).unwrap_or_else(attempt)?;
        if !plan.conflicts.is_empty() {
            return Ok(Merge { conflicts: plan.conflicts, ..Merge::default() });
        }
        let merge = self.carry_out(&plan, source, &mut writer, options.dry_run, allow)?;
        drop((writer, frozen));
        if !options.dry_run {
            self.release_merged_states();
            self.sync()?;
        }
        Ok(merge)
    }

    fn plan_merge(&self, source: Version, target: Version, prefer: Option<Side>) -> Result<Plan> {
        let empty;
        let bases = self.merge_bases(source, target)?;
        let base = match bases.states.first() {
            Some(&base) => base,
            None => {
                empty = Hidden::leaf(self, None)?;
                let mut edit = Edit::new(self, self.begin(METADATA)?, empty.version, None);
                edit.make_root(Caller::default())?;
                edit.commit()?;
                empty.version
            }
        };
        let views = [&self.engine.view(base)?, &self.engine.view(source)?, &self.engine.view(target)?];
        Planner::new(self, views, prefer).plan(&self.verdicts(&bases, views)?)
    }

    fn carry_out(
        &self,
        plan: &Plan,
        source: Source,
        target: &mut Writer<'_>,
        dry_run: bool,
        allow: &dyn Fn(&Invalidation) -> Result<()>,
    ) -> Result<Merge> {
        let branch = target.open.handle;
        let before = Hidden::freeze(self, self.begin(METADATA)?, target)?;
        let result = Hidden::leaf(self, Some(before.version))?;
        // Truncations are finished first, so that the plan may overwrite or delete those files. Orphans stay open.
        let mut trimmed = Vec::new();
        for id in self.unfinished.of_branch(branch) {
            trimmed.extend(self.engine.view(before.version)?.linked_inode(id)?.map(|_| id));
        }
        self.finish_hidden(result.version, &trimmed)?;
        apply::apply(self, plan, source.version, result.version)?;
        let states = self.write_notes(plan, source, branch, result.version)?;

        let changes = {
            let (old, new) = (self.engine.view(before.version)?, self.engine.view(result.version)?);
            differences(&old, &new, &self.candidates(&old, &new)?)?
        };
        if dry_run {
            return Ok(Merge { changes, ..Merge::default() });
        }
        let (invalidation, version) = (self.invalidation(branch, before.version, result.version)?, result.version);
        allow(&invalidation)?;
        self.pin_states(&states)?;
        result.claim(self.begin(Intent::Shrink)?, |mut transaction| {
            // A sweep must find the notes in the hidden version or in the branch.
            let _names = self.names.lock();
            for &id in &trimmed {
                transaction.delete(Version::GLOBAL, &GlobalKey::Unfinished(branch, id).encode())?;
            }
            transaction.retire(target.version);
            target.commit_move(transaction, version)
        })?;
        self.unfinished.update(&trimmed.iter().map(|&id| (branch.node(id), false)).collect::<Vec<_>>());
        Ok(Merge { changes, conflicts: Vec::new(), invalidation })
    }
}
