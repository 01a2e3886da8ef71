//! What differs between two versions, by path.
//!
//! For each candidate, the links that only the old version has are *removed*, and those that only the new one has are
//! *added*. A removed and an added link of one inode make a rename. Where one inode's link is removed and another's is
//! added in its place, an editor saved a new file over the old, which counts as a modification.

use std::collections::HashSet;
use std::{panic, thread};

use stratafs_engine::{Object, View};

use super::candidates;
use super::file::{File, Scope};
use super::list::{DifferenceList, Event};
use super::paths::Paths;
use super::sorted_bytes::SortedBytes;
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::tree::{Link, Tree};
use crate::{Error, Handle, Result};

/// Each candidate of a large tree costs reads of its own, so several threads wait for the device at once.
const MAX_THREADS: usize = 4;
/// Fewer candidates than this are not worth a thread.
const LEAST_SHARE: usize = 32;
/// How many candidates are in memory at a time.
const CHUNK_CANDIDATES: usize = 16 << 10;

const OLD: usize = 0;
const NEW: usize = 1;

/// A link that only one of the versions has.
struct Changed {
    path: Vec<u8>,
    link: Link,
}

struct Differ<'a> {
    views: [&'a View; 2],
    paths: [Paths<'a>; 2],
    events: Vec<Vec<u8>>,
}

impl Differ<'_> {
    fn compare(&mut self, id: Object, scope: &Scope) -> Result<()> {
        let files = [File::find(self.views[OLD], id)?, File::find(self.views[NEW], id)?];
        let links_of = |file: Option<File<'_>>| file.map_or(Ok(Vec::new()), |file| file.view.links(id));
        let links = [links_of(files[OLD])?, links_of(files[NEW])?];
        let (mut removed, mut added) = (self.only_in(OLD, &links)?, self.only_in(NEW, &links)?);
        // A file that moved to a new directory with the path of its old one is where it was.
        let stayed: HashSet<_> =
            removed.iter().map(|old| old.path.clone()).filter(|path| has_path(&added, path)).collect();
        removed.retain(|old| !stayed.contains(&old.path));
        added.retain(|new| !stayed.contains(&new.path));

        let renames = removed.len().min(added.len());
        for (place, old) in removed.iter().enumerate() {
            let event = match added.get(place) {
                Some(new) => Event::Renamed.at(&old.path, &new.path),
                None if self.is_changed_link(NEW, &old.link)? => Event::Displaced.at(&old.path, &[]),
                None => Event::Removed.at(&old.path, &[]),
            };
            self.events.push(event);
        }
        for (place, new) in added.iter().enumerate() {
            let event = if place < renames { Event::Arrived } else { Event::Added };
            let event = if self.is_changed_link(OLD, &new.link)? { Event::Replaced } else { event };
            self.events.push(event.at(&new.path, &[]));
        }
        if let [Some(old), Some(new)] = files
            && old.differs_from(&new, scope)?
        {
            let paths = match &links[NEW][..] {
                [link] => vec![self.paths[NEW].of(link)?],
                _ => self.paths[NEW].all(id)?,
            };
            let edited = paths.into_iter().filter(|path| !has_path(&added[renames..], path));
            self.events.extend(edited.map(|path| Event::Edited.at(&path, &[])));
        }
        Ok(())
    }

    /// The links that one side has and the other has not, by path.
    fn only_in(&mut self, side: usize, links: &[Vec<Link>; 2]) -> Result<Vec<Changed>> {
        let mut only = Vec::new();
        for link in links[side].iter().filter(|link| links[1 - side].binary_search(link).is_err()) {
            only.push(Changed { path: self.paths[side].of(link)?, link: link.clone() });
        }
        only.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(only)
    }

    /// Whether `side` has some file at a link that is another's on the other side, and that file did not merely stay
    /// at its path while its directory was exchanged.
    fn is_changed_link(&mut self, side: usize, link: &Link) -> Result<bool> {
        let Some(entry) = self.views[side].entry(link.parent, &link.name)? else { return Ok(false) };
        let (path, other) = (self.paths[side].of(link)?, self.views[1 - side]);
        let above = &path[..(path.len() - link.name.len()).saturating_sub(1)];
        let directory =
            if above.is_empty() { Some(ROOT_INODE) } else { other.descend(ROOT_INODE, above)?.map(|it| it.inode) };
        let Some(directory) = directory else { return Ok(true) };
        let is_there =
            |view: &View| view.entry(directory, &link.name).map(|it| it.is_some_and(|it| it.inode == entry.inode));
        Ok(!is_there(other)? || is_there(self.views[side])?)
    }
}

fn has_path(sorted: &[Changed], path: &[u8]) -> bool {
    sorted.binary_search_by(|changed| changed.path[..].cmp(path)).is_ok()
}

/// The differences among `candidates` between an old and a new version.
pub(crate) fn list(
    views: [&View; 2],
    mut candidates: impl Iterator<Item = Result<(Object, Scope)>>,
) -> Result<DifferenceList> {
    let compare = |share: &[(Object, Scope)]| {
        let mut differ = Differ { views, paths: views.map(Paths::new), events: Vec::new() };
        share.iter().try_for_each(|(id, scope)| differ.compare(*id, scope)).map(|()| differ.events)
    };
    let mut sorted = SortedBytes::default();
    loop {
        let chunk = candidates.by_ref().take(CHUNK_CANDIDATES).collect::<Result<Vec<_>>>()?;
        let mut shares = chunk.chunks(chunk.len().div_ceil(MAX_THREADS).max(LEAST_SHARE));
        let Some(first) = shares.next() else { break };
        thread::scope(|scope| {
            let start = |share| (share, thread::Builder::new().spawn_scoped(scope, move || compare(share)));
            let others: Vec<_> = shares.map(start).collect();
            compare(first)?.into_iter().for_each(|event| sorted.push(event));
            for (share, thread) in others {
                let events = match thread {
                    Ok(thread) => thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause)),
                    Err(_) => compare(share),
                };
                events?.into_iter().for_each(|event| sorted.push(event));
            }
            Ok::<_, Error>(())
        })?;
    }
    sorted.seal();
    Ok(DifferenceList(sorted))
}

pub(crate) fn diff(volume: &Volume, old: Handle, new: Handle) -> Result<DifferenceList> {
    candidates::with_named(volume, [old, new], |views, candidates| list(views, candidates.iter()))
}

/// Whether two versions have no difference, found without listing any.
pub(crate) fn are_equal(volume: &Volume, old: Handle, new: Handle) -> Result<bool> {
    candidates::with_named(volume, [old, new], |[old, new], candidates| {
        for candidate in candidates.iter() {
            let (id, scope) = candidate?;
            match (File::find(old, id)?, File::find(new, id)?) {
                (None, None) => {}
                (Some(a), Some(b)) if !a.differs_from(&b, &scope)? && old.links(id)? == new.links(id)? => {}
                _ => return Ok(false),
            }
        }
        Ok(true)
    })
}
