//! Narrowing a list of differences to some paths.

use super::differences;
use super::list::Difference;
use crate::volume::Volume;
use crate::volume::walk::is_within;
use crate::{Handle, Result};

/// The differences at or beneath any of `paths`, or all if there are none.
pub(crate) fn diff_within(volume: &Volume, [old, new]: [Handle; 2], paths: &[&[u8]]) -> Result<Vec<Difference>> {
    let is_wanted = |difference: &Difference| paths.is_empty() || paths.iter().any(|path| concerns(difference, path));
    Ok(differences::diff(volume, old, new)?.iter().filter(is_wanted).collect())
}

/// The rename of a directory stands for all that it holds, so it also concerns the paths beneath it.
fn concerns(difference: &Difference, wanted: &[u8]) -> bool {
    match difference {
        Difference::Added(path) | Difference::Deleted(path) | Difference::Modified(path) => is_within(path, wanted),
        Difference::Renamed { from, to } => {
            [from, to].into_iter().any(|path| is_within(path, wanted) || is_within(wanted, path))
        }
    }
}
