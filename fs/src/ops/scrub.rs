//! Verifying every checksum of a filesystem that is in use, and naming the files that are damaged.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;

use stratafs_engine::check::{DamagedObject, verify_data, verify_metadata};

use crate::name::Mebibytes;
use crate::ops::diff::paths;
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::records::{Key, ListEntry};
use crate::volume::tree::Tree;
use crate::{Escaped, Handle, Kind, Result};

/// The memory for sorting the change log of one version.
const MEMORY_BYTES: usize = 16 << 20;

/// A file that cannot be read in full.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct DamagedFile {
    /// Its path from the root. A file that has none is shown by its inode number.
    pub path: Vec<u8>,
    /// The names of the snapshots and branches in which that path is damaged.
    pub versions: Vec<Vec<u8>>,
}

/// What a scrub found. It displays as lines for people.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ScrubReport {
    /// The data that was verified, before compression.
    pub checked_bytes: u64,
    /// Damage that parity or a second copy made up for. Unless the image is read-only, it has been written back.
    pub healed: Vec<String>,
    /// Damage that nothing made up for, and that belongs to no named file.
    pub problems: Vec<String>,
    /// The files that are damaged, by path.
    pub damaged: Vec<DamagedFile>,
    /// Whether it was stopped before the end.
    pub cancelled: bool,
}

impl ScrubReport {
    /// Whether it ran to the end, and everything can be read.
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty() && self.damaged.is_empty() && !self.cancelled
    }
}

impl fmt::Display for ScrubReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.healed.iter().try_for_each(|what| writeln!(f, "healed: {what}"))?;
        self.problems.iter().try_for_each(|what| writeln!(f, "problem: {what}"))?;
        for DamagedFile { path, versions } in &self.damaged {
            writeln!(f, "damaged: {} (in {})", Escaped(path), Escaped(&versions.join(&b", "[..])))?;
        }
        let verdict = match (self.cancelled, self.is_clean()) {
            (true, _) => "stopped",
            (_, true) => "clean",
            (_, false) => "damage found",
        };
        write!(f, "{verdict}: {} of data verified", Mebibytes(self.checked_bytes))
    }
}

pub(crate) fn scrub(volume: &Volume, progress: &dyn Fn(u64, u64) -> bool) -> Result<ScrubReport> {
    let metadata = verify_metadata(&volume.engine)?;
    let data = verify_data(&volume.engine, MEMORY_BYTES, progress)?;
    let mut problems = metadata.problems.listed;
    let names = volume.globals().and_then(|globals| globals.names_by_version()).unwrap_or_else(|error| {
        problems.push(format!("the names of the versions cannot be read: {error}"));
        HashMap::new()
    });
    let mut damaged = BTreeMap::<Vec<u8>, BTreeSet<Vec<u8>>>::new();
    for DamagedObject { object, versions } in data.damaged {
        for version in versions {
            let Some(named) = names.get(&version) else {
                let is_dedup = matches!(volume.globals()?.fingerprints(), Ok(Some(index)) if index.version == version);
                problems.push(if is_dedup {
                    "the index of dedup is damaged".into()
                } else {
                    format!("inode {} is damaged in a version that was changing; scrub again", object.0)
                });
                continue;
            };
            let paths = paths::of_node(volume, named.handle.node(object)).ok().filter(|paths| !paths.is_empty());
            for path in paths.unwrap_or_else(|| vec![format!("<inode {}>", object.0).into_bytes()]) {
                damaged.entry(path).or_default().insert(named.name.clone());
            }
        }
    }
    for named in metadata.incomplete.iter().filter_map(|version| names.get(version)) {
        for path in unreadable_paths(volume, named.handle) {
            damaged.entry(path).or_default().insert(named.name.clone());
        }
    }
    let file = |(path, versions): (_, BTreeSet<_>)| DamagedFile { path, versions: versions.into_iter().collect() };
    let (checked_bytes, cancelled, damaged) =
        (data.checked_bytes, data.cancelled, damaged.into_iter().map(file).collect());
    Ok(ScrubReport { checked_bytes, healed: metadata.healed, problems, damaged, cancelled })
}

/// Walks a version whose index has lost some keys, for the files and directories that need any of them.
fn unreadable_paths(volume: &Volume, handle: Handle) -> Vec<Vec<u8>> {
    // A version that has been deleted meanwhile has none.
    let Ok(view) = volume.view(handle) else { return Vec::new() };
    let (mut pending, mut seen, mut unreadable) =
        (vec![(ROOT_INODE, Kind::Directory, Vec::new())], BTreeSet::new(), Vec::new());
    while let Some((id, kind, path)) = pending.pop() {
        let mut is_whole = view.inode(id).and_then(|inode| view.xattrs(id, &inode)).is_ok();
        match kind {
            Kind::File => is_whole &= view.windows(id, 0..u64::MAX).all(|window| window.is_ok()),
            Kind::Symlink => is_whole &= view.target(id).is_ok(),
            Kind::Directory if seen.insert(id) => {
                let [start, end] = [0, u64::MAX].map(|cookie| Key::List { directory: id, cookie }.encode());
                let mut listing = view.range(&start, &end);
                while let Some(entry) = listing.next().transpose() {
                    match entry.and_then(|(_, value)| ListEntry::decode(value)) {
                        Ok(ListEntry { inode, kind, name }) => {
                            let path = if path.is_empty() { name.to_vec() } else { [&path[..], name].join(&b'/') };
                            unreadable.extend(view.entry(id, name).is_err().then(|| path.clone()));
                            pending.push((inode, kind, path));
                        }
                        Err(stratafs_engine::Error::Damaged(_)) => is_whole = false,
                        Err(_) => {
                            is_whole = false;
                            break;
                        }
                    }
                }
            }
            _ => {}
        }
        unreadable.extend((!is_whole).then(|| if path.is_empty() { b".".to_vec() } else { path }));
    }
    unreadable
}
