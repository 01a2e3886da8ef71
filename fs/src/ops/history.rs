//! The history of one file, or of a directory and all that it holds.
//!
//! The snapshots that a version descends from are visited from the newest back. In each, the file is looked for by the
//! inode number that it had in the next newer one, and failing that by its name there. So it is followed through
//! renames, and through editors that save a new file over the old.

use stratafs_engine::{Object, Version, View};

use crate::ops::diff::file::{File, SMALL_FILE_BYTES, Scope};
use crate::ops::diff::list::Difference;
use crate::ops::diff::paths::Paths;
use crate::ops::diff::{candidates, differences};
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::globals::NamedVersion;
use crate::volume::records::{GlobalKey, Inode};
use crate::volume::tree::{Link, Tree};
use crate::volume::walk::{is_within, names_in, visit_beneath};
use crate::{Error, ErrorKind, Escaped, Handle, MAX_NAME_BYTES, Result};

/// How a file differs in a snapshot from the snapshot before.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct LogEntry {
    /// The first snapshot that has the change.
    pub snapshot: NamedVersion,
    /// The change.
    pub change: Difference,
}

/// What the history of a directory covers.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Depth {
    /// The directory itself.
    File,
    /// Also all that lies beneath it.
    Tree,
}

/// The file in one version.
#[derive(Clone)]
struct Sighting {
    id: Object,
    inode: Inode,
    /// The root has none.
    link: Option<Link>,
    path: Vec<u8>,
}

fn at_link(view: &View, link: &Link) -> Result<Option<Sighting>> {
    let Some(entry) = view.entry(link.parent, &link.name)? else { return Ok(None) };
    let path = Paths::new(view).of(link)?;
    Ok(Some(Sighting { id: entry.inode, inode: view.inode(entry.inode)?, link: Some(link.clone()), path }))
}

fn at_path(view: &View, path: &[u8]) -> Result<Option<Sighting>> {
    let (mut id, mut link) = (ROOT_INODE, None);
    for name in names_in(path) {
        let entry = if name.len() <= MAX_NAME_BYTES { view.entry(id, name)? } else { None };
        let Some(entry) = entry else { return Ok(None) };
        (id, link) = (entry.inode, Some(Link { parent: id, name: name.to_vec() }));
    }
    match link {
        Some(link) => at_link(view, &link),
        None => Ok(Some(Sighting { id, inode: view.inode(id)?, link: None, path: b".".to_vec() })),
    }
}

/// The file in an earlier version.
fn follow(view: &View, later: &Sighting) -> Result<Option<Sighting>> {
    let links = view.links(later.id)?;
    let same_link = links.iter().find(|&link| Some(link) == later.link.as_ref());
    let found = same_link.or(links.first()).or(later.link.as_ref()).map(|link| at_link(view, link)).transpose()?;
    found.flatten().map_or_else(|| at_path(view, &later.path), |found| Ok(Some(found)))
}

pub(crate) fn log(volume: &Volume, version: Handle, path: &[u8], depth: Depth) -> Result<Vec<LogEntry>> {
    let mut last_seen = at_path(&volume.view(version)?, path)?;
    let mut entries = Vec::new();
    let mut later: Option<(NamedVersion, View, Option<Sighting>)> = None;
    for snapshot in ancestor_snapshots(volume, version)? {
        let view = match volume.view(snapshot.handle) {
            Err(error) if error.kind() == ErrorKind::VersionGone => continue,
            view => view?,
        };
        let seen = last_seen.as_ref().map_or_else(|| at_path(&view, path), |later| follow(&view, later))?;
        if let Some((snapshot, later_view, later)) = later {
            let (old, new) = ((&view, seen.as_ref()), (&later_view, later.as_ref()));
            let mut changes = changes_between(volume, old, new)?;
            if depth == Depth::Tree {
                changes.extend(changes_beneath(volume, old, new)?);
            }
            entries.extend(changes.into_iter().rev().map(|change| LogEntry { snapshot: snapshot.clone(), change }));
        }
        last_seen = seen.clone().or(last_seen);
        later = Some((snapshot, view, seen));
    }
    if let Some((snapshot, view, Some(oldest))) = later {
        let beneath = if depth == Depth::Tree { paths_beneath(&view, &oldest)? } else { Vec::new() };
        let added = [oldest.path].into_iter().chain(beneath).map(Difference::Added);
        entries.extend(added.rev().map(|change| LogEntry { snapshot: snapshot.clone(), change }));
    }
    if last_seen.is_none() {
        return Err(Error::new(libc::ENOENT, format!("no version has \"{}\"", Escaped(path))));
    }
    entries.reverse();
    Ok(entries)
}

/// The snapshots among a version and its ancestors, newest first.
fn ancestor_snapshots(volume: &Volume, handle: Handle) -> Result<Vec<NamedVersion>> {
    let mut lineage = Vec::<NamedVersion>::new();
    let mut next = Some(volume.open_version(handle)?.version()?);
    // A copy of the version tree, since reclaim may remove a node during the walk.
    let (versions, globals) = (volume.engine.versions(), volume.globals()?);
    while let Some(version) = next {
        let here = globals.collect(GlobalKey::SnapshotAt(version, Handle(0)), |key| match key {
            GlobalKey::SnapshotAt(found, snapshot) if found == version => Some(snapshot),
            _ => None,
        })?;
        for snapshot in here {
            if lineage.last().is_none_or(|last| last.handle != snapshot) {
                lineage.extend(globals.named(snapshot)?);
            }
        }
        let position = versions.binary_search_by_key::<Version, _>(&version, |(version, _)| *version);
        next = position.ok().and_then(|position| versions[position].1.parent);
    }
    Ok(lineage)
}

fn changes_between(
    volume: &Volume,
    (old_view, old): (&View, Option<&Sighting>),
    (new_view, new): (&View, Option<&Sighting>),
) -> Result<Vec<Difference>> {
    let (old, new) = match (old, new) {
        (None, None) => return Ok(Vec::new()),
        (None, Some(new)) => return Ok(vec![Difference::Added(new.path.clone())]),
        (Some(old), None) => return Ok(vec![Difference::Deleted(old.path.clone())]),
        (Some(old), Some(new)) if old.id != new.id => return Ok(vec![Difference::Modified(new.path.clone())]),
        (Some(old), Some(new)) => (old, new),
    };
    let mut changes = Vec::new();
    if old.link != new.link && old.path != new.path {
        changes.push(Difference::Renamed { from: old.path.clone(), to: new.path.clone() });
    }
    let scope = if new.inode.size <= SMALL_FILE_BYTES {
        Scope::Everywhere
    } else {
        changed_windows(volume, [old_view, new_view], new.id)?
    };
    let file = |view, sighting: &Sighting| File { view, id: sighting.id, inode: sighting.inode };
    if file(old_view, old).differs_from(&file(new_view, new), &scope)? {
        changes.push(Difference::Modified(new.path.clone()));
    }
    Ok(changes)
}

/// Where one file may differ between two versions, at a cost that follows its own changes.
fn changed_windows(volume: &Volume, [old, new]: [&View; 2], id: Object) -> Result<Scope> {
    let Some(comparison) = volume.engine.compare(old.version(), new.version())? else { return Ok(Scope::Everywhere) };
    let change = comparison.get(id)?.unwrap_or_default();
    Ok(if change.whole { Scope::Everywhere } else { Scope::Windows(change.windows) })
}

/// The changes beneath a path, which need not be a directory in both versions.
fn changes_beneath(
    volume: &Volume,
    (old_view, old): (&View, Option<&Sighting>),
    (new_view, new): (&View, Option<&Sighting>),
) -> Result<Vec<Difference>> {
    let [old, new] = [old, new].map(|sighting| sighting.filter(|sighting| sighting.inode.is_directory()));
    if old.is_none() && new.is_none() {
        return Ok(Vec::new());
    }
    let is_beneath = |path: &[u8], directory: Option<&Sighting>| {
        directory.is_some_and(|directory| path != directory.path && is_within(path, &directory.path))
    };
    let views = [old_view, new_view];
    let mut changes: Vec<_> = differences::list(views, candidates::Lazy::new(volume, views)?.iter())?.iter().collect();
    changes.retain(|change| match change {
        Difference::Deleted(path) => is_beneath(path, old),
        Difference::Added(path) | Difference::Modified(path) => is_beneath(path, new),
        Difference::Renamed { from, to } => is_beneath(from, old) || is_beneath(to, new),
    });
    Ok(changes)
}

/// In the order in which `diff` lists them.
fn paths_beneath(view: &View, directory: &Sighting) -> Result<Vec<Vec<u8>>> {
    let mut paths = Vec::new();
    if directory.inode.is_directory() {
        visit_beneath(view, directory.id, &directory.path, |path, _| paths.push(path))?;
    }
    paths.sort();
    Ok(paths)
}
