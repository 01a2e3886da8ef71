//! The result of a check or a repair.

use std::fmt;

use stratafs_engine::check::Problems;

/// What is lost when the log is cut at a damaged record.
pub(crate) const LOG_TAIL: &str = "the last changes before the crash, from the damaged place in the log on";

/// One thing that is wrong. It displays as one line.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Problem(String);

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

pub(crate) fn list(Problems { mut listed, count }: Problems) -> Vec<Problem> {
    let unlisted = count - listed.len() as u64;
    listed.extend((unlisted > 0).then(|| format!("and {unlisted} more")));
    listed.into_iter().map(Problem).collect()
}

/// The outcome of a check or a repair. It displays as lines for people.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// What was wrong. After the first thousand, one last entry says how many more there were.
    pub problems: Vec<Problem>,
    /// Remarks that are not damage, such as traces of a power cut that the next mount corrects.
    pub notes: Vec<String>,
    /// After a repair: everything that it could not save, one line each.
    pub lost: Vec<String>,
    /// After a repair: what is still wrong.
    pub remaining: Vec<Problem>,
    /// After [`preen`](crate::preen) has refused a repair: what that repair would have lost, one line each.
    pub would_lose: Vec<String>,
    /// Whether mkfs was interrupted. Such an image may lack files, and no repair makes it mountable.
    pub mkfs_unfinished: bool,
    /// The number of snapshots and branches.
    pub versions: u64,
    /// The inodes that were examined. One that several versions share may count for each or only once.
    pub inodes: u64,
    /// The space in use.
    pub used_bytes: u64,
    /// Whether a repair has changed the image.
    pub(crate) repaired: bool,
}

impl Report {
    /// Whether nothing was wrong.
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))?;
        self.problems.iter().try_for_each(|problem| writeln!(f, "problem: {problem}"))?;
        self.lost.iter().try_for_each(|loss| writeln!(f, "lost: {loss}"))?;
        if self.repaired {
            self.remaining.iter().try_for_each(|problem| writeln!(f, "not repaired: {problem}"))?;
        }
        self.would_lose.iter().try_for_each(|loss| writeln!(f, "a repair would lose: {loss}"))?;
        let verdict = match (self.is_clean(), self.repaired && self.remaining.is_empty()) {
            (true, _) => "clean",
            (false, true) => "repaired",
            (false, false) => "damaged",
        };
        let plural = |count| if count == 1 { "" } else { "s" };
        let Self { versions, inodes, used_bytes, .. } = *self;
        write!(f, "{verdict}: {versions} version{}, {inodes} inode{} examined", plural(versions), plural(inodes))?;
        write!(f, ", {:.1} MiB in use", used_bytes as f64 / f64::from(1 << 20))
    }
}
