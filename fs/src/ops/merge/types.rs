//! What a caller tells a merge, and what it learns.

use std::fmt;

use crate::Escaped;
use crate::glob::Glob;
use crate::ops::diff::list::Difference;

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
    /// Also settles what is safe to settle: text that merges by lines, caches, and git repositories.
    pub auto: bool,
    /// With `auto`: text that still conflicts gets git's conflict markers, and does not stop the merge.
    pub markers: bool,
    /// Files keep the mtime that they have in the source. Otherwise they look to build tools as after `git merge`.
    pub keep_times: bool,
}

/// What a merge does with particular paths. A pattern that matches a directory holds for all that is in it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MergeRules {
    /// Settles the conflicts that match for that side. The last match counts, and comes before
    /// [`MergeOptions::prefer`].
    pub prefer: Vec<(Side, Glob)>,
    /// The target keeps its side of these, and they count as merged.
    pub exclude: Vec<Glob>,
    /// These directories are never mixed from both sides.
    pub whole: Vec<Glob>,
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
    /// Both sides changed this SQLite database, with its side files, or this PostgreSQL data directory.
    Database,
    /// Both sides changed this directory, which [`MergeRules::whole`] names.
    WholeDirectory,
    /// Both sides changed this git repository, and the merge would lose commits of it.
    Repository,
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
            Self::Database => "a database that both sides changed",
            Self::WholeDirectory => "changed on both sides, and to be kept whole",
            Self::Repository => "a git repository whose commits cannot all be kept",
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
    /// With [`MergeOptions::auto`], why its lines were not merged.
    pub text: Option<TextConflict>,
}

/// Why a file that both sides edited does not merge by lines.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum TextConflict {
    /// Both sides changed the same lines, or adjacent ones.
    SameLines,
    /// It holds a NUL byte.
    Binary,
    /// It is larger than 1 MiB.
    TooLarge,
    /// The bytes that both sides started from have been freed.
    BaseFreed,
}

impl fmt::Display for TextConflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SameLines => "in the same lines",
            Self::Binary => "and is not text",
            Self::TooLarge => "and is over 1 MiB, too large to merge by lines",
            Self::BaseFreed => "and its earlier text was given up to free space",
        })
    }
}

/// Something that a merge settled by itself.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Settled {
    /// The file, cache directory or git repository.
    pub path: Vec<u8>,
    /// What was done.
    pub how: Settlement,
}

/// How something was [`Settled`].
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Settlement {
    /// The edits of both sides were merged by lines.
    Lines,
    /// The cache stays the target's.
    Cache,
    /// The repository keeps the target's HEAD and index, and gains the source's objects and branches.
    Repository,
    /// A side's commit is not on the ref that it was on there, and was given another.
    SavedRef {
        /// The side that has the commit.
        side: Side,
        /// The ref on that side, such as `refs/heads/main`.
        name: Vec<u8>,
        /// The new ref.
        saved_as: Vec<u8>,
    },
}

impl fmt::Display for Settlement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lines => f.write_str("merged by lines"),
            Self::Cache => f.write_str("a cache; kept the target's"),
            Self::Repository => f.write_str("a git repository; kept the target's HEAD and index"),
            Self::SavedRef { side, name, saved_as } => {
                let side = if *side == Side::Source { "source" } else { "target" };
                write!(f, "the {side}'s {} is saved as {}", Escaped(name), Escaped(saved_as))
            }
        }
    }
}

/// The outcome of a merge.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Merge {
    /// What changed in the target, or would in a dry run.
    pub changes: Vec<Difference>,
    /// By path. If there are any, nothing was changed.
    pub conflicts: Vec<Conflict>,
    /// What it settled by itself, by path.
    pub settled: Vec<Settled>,
    /// The paths of the files that got [conflict markers](MergeOptions::markers), in order.
    pub marked: Vec<Vec<u8>>,
}
