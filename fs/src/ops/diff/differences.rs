//! What differs between two versions, by path.
//!
//! For each candidate, the links that only the old version has are *gone* and those that only the new has are *come*.
//! A gone and a come link of one inode make a rename. Where one inode's link is gone and another's has come to the same
//! place, the file was saved over, which is a modification. The remaining links are deletions and additions.

use std::collections::HashSet;
use std::{panic, thread};

use stratafs_engine::{Comparison, Object, View};

use super::candidates;
use super::candidates::Candidates;
use super::file::{File, Scope};
use super::paths::Paths;
use crate::volume::Volume;
use crate::volume::tree::{Link, Tree};
use crate::{Handle, Result};

/// Each candidate of a large tree costs reads of its own, so several threads wait for the device at once.
const MAX_THREADS: usize = 4;
/// Fewer candidates than this are not worth a thread.
const LEAST_SHARE: usize = 32;

/// One change between two versions. Paths start at the version's root, which itself is `.`.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Difference {
    /// Only the new version has this.
    Added(Vec<u8>),
    /// Only the old version has this.
    Deleted(Vec<u8>),
    /// Its data or attributes changed, or another file took its place.
    Modified(Vec<u8>),
    /// It moved. What a moved directory holds is not listed.
    Renamed {
        /// Its path in the old version.
        from: Vec<u8>,
        /// Its path in the new version.
        to: Vec<u8>,
    },
}

impl Difference {
    fn sort_key(&self) -> (&[u8], u8, &[u8]) {
        match self {
            Self::Deleted(path) => (path, 0, &[]),
            Self::Renamed { from, to } => (from, 1, to),
            Self::Added(path) => (path, 2, &[]),
            Self::Modified(path) => (path, 3, &[]),
        }
    }
}

/// A link that only one of the versions has.
struct Changed {
    path: Vec<u8>,
    link: Link,
    /// Whether it is one end of a rename.
    renamed: bool,
}

struct Differ<'a> {
    views: [&'a View; 2],
    paths: [Paths<'a>; 2],
    /// The links that are gone, and those that have come.
    changed: [Vec<Changed>; 2],
    lines: Vec<Difference>,
}

impl Differ<'_> {
    fn compare(&mut self, id: Object, scope: &Scope) -> Result<()> {
        let files = [File::find(self.views[0], id)?, File::find(self.views[1], id)?];
        let links_of = |file: Option<File<'_>>| file.map_or(Ok(Vec::new()), |file| file.view.links(id));
        let links = [links_of(files[0])?, links_of(files[1])?];
        let (mut gone, mut come) = (self.only_in(0, &links)?, self.only_in(1, &links)?);
        // A file that moved to a new directory with the path of its old one is where it was.
        let stayed: HashSet<_> =
            gone.iter().map(|old| old.path.clone()).filter(|path| find_path(&come, path).is_some()).collect();
        gone.retain(|old| !stayed.contains(&old.path));
        come.retain(|new| !stayed.contains(&new.path));
        for (old, new) in gone.iter_mut().zip(&mut come) {
            (old.renamed, new.renamed) = (true, true);
            self.lines.push(Difference::Renamed { from: old.path.clone(), to: new.path.clone() });
        }
        if let [Some(old), Some(new)] = files
            && old.differs_from(&new, scope)?
        {
            let paths = match &links[1][..] {
                [link] => vec![self.paths[1].of(link)?],
                _ => self.paths[1].all(id)?,
            };
            let not_added = |path: &Vec<u8>| find_path(&come, path).is_none_or(|new| new.renamed);
            self.lines.extend(paths.into_iter().filter(not_added).map(Difference::Modified));
        }
        self.changed[0].extend(gone);
        self.changed[1].extend(come);
        Ok(())
    }

    /// The links that one side has and the other has not, by path.
    fn only_in(&mut self, side: usize, links: &[Vec<Link>; 2]) -> Result<Vec<Changed>> {
        let mut only = Vec::new();
        for link in links[side].iter().filter(|link| links[1 - side].binary_search(link).is_err()) {
            only.push(Changed { path: self.paths[side].of(link)?, link: link.clone(), renamed: false });
        }
        only.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(only)
    }

    fn absorb(&mut self, other: Self) {
        self.lines.extend(other.lines);
        self.changed.iter_mut().zip(other.changed).for_each(|(ours, theirs)| ours.extend(theirs));
    }

    fn finish(self) -> Vec<Difference> {
        let Self { changed: [gone, come], mut lines, .. } = self;
        for (old, replaced) in with_counterpart(&gone, &come) {
            lines.extend((!replaced && !old.renamed).then(|| Difference::Deleted(old.path.clone())));
        }
        for (new, replaces) in with_counterpart(&come, &gone) {
            if replaces {
                lines.push(Difference::Modified(new.path.clone()));
            } else if !new.renamed {
                lines.push(Difference::Added(new.path.clone()));
            }
        }
        lines.sort_by(|a, b| a.sort_key().cmp(&b.sort_key()));
        lines.dedup();
        lines
    }
}

fn find_path<'a>(sorted: &'a [Changed], path: &[u8]) -> Option<&'a Changed> {
    sorted.binary_search_by(|changed| changed.path[..].cmp(path)).ok().map(|position| &sorted[position])
}

/// Each of `ours`, and whether any of `theirs` is at the same place.
fn with_counterpart<'a>(ours: &'a [Changed], theirs: &'a [Changed]) -> impl Iterator<Item = (&'a Changed, bool)> {
    let (links, paths): (HashSet<_>, HashSet<_>) = theirs.iter().map(|changed| (&changed.link, &changed.path)).unzip();
    ours.iter().map(move |changed| (changed, links.contains(&changed.link) || paths.contains(&changed.path)))
}

/// The differences among `candidates`, sorted by path.
pub(crate) fn differences(old: &View, new: &View, candidates: &Candidates) -> Result<Vec<Difference>> {
    let compare = |share: &[(&Object, &Scope)]| {
        let views = [old, new];
        let mut differ = Differ { views, paths: views.map(Paths::new), changed: Default::default(), lines: Vec::new() };
        share.iter().try_for_each(|&(&id, scope)| differ.compare(id, scope)).map(|()| differ)
    };
    let candidates: Vec<_> = candidates.iter().collect();
    let mut shares = candidates.chunks(candidates.len().div_ceil(MAX_THREADS).max(LEAST_SHARE));
    thread::scope(|scope| {
        let first = shares.next().unwrap_or_default();
        let start = |share| (share, thread::Builder::new().spawn_scoped(scope, move || compare(share)));
        let others: Vec<_> = shares.map(start).collect();
        let mut whole = compare(first)?;
        for (share, thread) in others {
            whole.absorb(match thread {
                Ok(thread) => thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause)),
                Err(_) => compare(share),
            }?);
        }
        Ok(whole.finish())
    })
}

pub(crate) fn diff(volume: &Volume, old: Handle, new: Handle) -> Result<Vec<Difference>> {
    let ([old, new], candidates) = comparison(volume, old, new)?;
    differences(&old, &new, &candidates)
}

/// Whether two versions have no difference, found without listing any.
pub(crate) fn are_equal(volume: &Volume, old: Handle, new: Handle) -> Result<bool> {
    let ([old, new], candidates) = comparison(volume, old, new)?;
    for (&id, scope) in &candidates {
        match (File::find(&old, id)?, File::find(&new, id)?) {
            (None, None) => {}
            (Some(a), Some(b)) if !a.differs_from(&b, scope)? && old.links(id)? == new.links(id)? => {}
            _ => return Ok(false),
        }
    }
    Ok(true)
}

/// Views of two versions and their candidates, all of one moment.
fn comparison(volume: &Volume, old: Handle, new: Handle) -> Result<([View; 2], Candidates)> {
    let (views, comparison) = capture(volume, old, new)?;
    let candidates = candidates::from_comparison(comparison, &views[0], &views[1])?;
    Ok((views, candidates))
}

/// Holds the writer locks of two versions only while it takes their views and their change logs, which needs no I/O.
fn capture(volume: &Volume, old: Handle, new: Handle) -> Result<([View; 2], Option<Comparison>)> {
    let opened = [volume.open_version(old)?, volume.open_version(new)?];
    let [mut first, mut second] = opened.each_ref();
    loop {
        // Waiting for one lock while holding the other would hold up the other's writers.
        let _first = first.lock()?;
        let both = if old == new { Some(None) } else { second.try_lock()?.map(Some) };
        if both.is_some() {
            let views = [volume.view(old)?, volume.view(new)?];
            let comparison = volume.engine.compare(views[0].version(), views[1].version())?;
            return Ok((views, comparison));
        }
        (first, second) = (second, first);
    }
}
