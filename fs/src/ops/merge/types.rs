//! What a caller tells a merge, and what it learns.

use std::fmt;

use crate::ops::diff::differences::Difference;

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
}
