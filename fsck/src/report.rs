//! What a check or a repair has to say.

use std::fmt;

use stratafs_engine::check::Problems;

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
    /// What a power cut can cause as well as damage, and any mount puts right.
    pub notes: Vec<String>,
    /// After a repair: everything that it could not save, one line each.
    pub lost: Vec<String>,
    /// After a repair: what is still wrong.
    pub remaining: Vec<Problem>,
    /// Snapshots and branches.
    pub versions: u64,
    /// The inodes that were examined. One that several versions share may count for each or only once.
    pub inodes: u64,
    /// The space in use.
    pub used_bytes: u64,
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
        self.remaining.iter().try_for_each(|problem| writeln!(f, "not repaired: {problem}"))?;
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
