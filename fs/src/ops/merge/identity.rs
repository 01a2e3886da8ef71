//! Which inodes of the base, the source and the target are one file.
//!
//! 1. An inode that has a name in two versions is the same file in both.
//! 2. If a side has lost an inode, a new one of the same kind under its name is the same file, which an editor *saved
//!    over* the old one.
//! 3. New inodes of the same kind under one name on both sides are one file too. They are called *twins*.
//!
//! Each inode belongs to exactly one file. Nothing here recurses, since a tree may be of any depth.

use std::collections::{HashMap, HashSet};

use stratafs_engine::{Object, View};

use super::sides::{BASE, SOURCE, TARGET, Views};
use crate::volume::Volume;
use crate::volume::tree::{Link, Tree};
use crate::{Error, Result};

/// One file in the three versions.
#[derive(Clone, Copy, Debug)]
pub(super) struct Identity {
    /// Its inode in the target, or else a number that the target does not use.
    pub(super) id: Object,
    pub(super) inodes: [Option<Object>; 3],
}

fn endless(directory: Object) -> Error {
    Error::inconsistent(format_args!("directory {} is inside itself", directory.0))
}

/// The inode under `name` in the directory `parent` of the second version, if it is of the same kind as `id` of the
/// first, and the first does not have it.
fn replacement([ours, theirs]: [&View; 2], id: Object, parent: Option<Object>, name: &[u8]) -> Result<Option<Object>> {
    let Some(entry) = parent.map(|parent| theirs.entry(parent, name)).transpose()?.flatten() else { return Ok(None) };
    Ok((entry.kind == ours.inode(id)?.kind && ours.linked_inode(entry.inode)?.is_none()).then_some(entry.inode))
}

/// Pairs the inodes of one version with those of another, by the first two rules. Each method takes the two views in
/// that order.
#[derive(Default)]
struct Matching {
    directories: HashMap<Object, Option<Object>>,
}

impl Matching {
    /// The inode itself, or else the first that has taken one of its names.
    fn find(&mut self, views: [&View; 2], id: Object) -> Result<Option<Object>> {
        if views[1].linked_inode(id)?.is_some() {
            return Ok(Some(id));
        }
        for link in views[0].links(id)? {
            let parent = self.directory(views, link.parent)?;
            if let Some(other) = replacement(views, id, parent, &link.name)? {
                return Ok(Some(other));
            }
        }
        Ok(None)
    }

    fn directory(&mut self, views: [&View; 2], mut id: Object) -> Result<Option<Object>> {
        let (mut below, mut seen) = (Vec::new(), HashSet::new());
        let mut other = loop {
            if let Some(&known) = self.directories.get(&id) {
                break known;
            }
            if views[1].linked_inode(id)?.is_some() {
                self.directories.insert(id, Some(id));
                break Some(id);
            }
            let link = views[0].links(id)?.pop().filter(|_| seen.insert(id)).ok_or_else(|| endless(id))?;
            below.push((std::mem::replace(&mut id, link.parent), link.name));
        };
        for (id, name) in below.into_iter().rev() {
            other = replacement(views, id, other, &name)?;
            self.directories.insert(id, other);
        }
        Ok(other)
    }
}

/// Finds identities. It remembers those of directories, and those that it could not find again: twins, and files that
/// were given a new number. So its memory does not grow with the other files.
pub(super) struct Identities<'a> {
    volume: &'a Volume,
    /// From each version to each other.
    matchings: [[Matching; 3]; 3],
    known: HashMap<(usize, Object), Identity>,
    by_id: HashMap<Object, Identity>,
}

impl<'a> Identities<'a> {
    pub(super) fn new(volume: &'a Volume) -> Self {
        Self { volume, matchings: Default::default(), known: HashMap::new(), by_id: HashMap::new() }
    }

    /// The file that a linked inode of one of the three versions belongs to. Ask about the target only after every new
    /// inode of the source, since those claim their twins.
    pub(super) fn of(&mut self, views: Views<'_>, side: usize, inode: Object) -> Result<Identity> {
        let (mut pending, mut seen) = (vec![inode], HashSet::new());
        while let Some(&next) = pending.last() {
            match self.identify(views, side, next)? {
                Ok(identity) if next == inode && identity.inodes[side] == Some(inode) => return Ok(identity),
                Ok(_) => drop(pending.pop()),
                Err(parent) if seen.insert(parent) => pending.push(parent),
                Err(parent) => return Err(endless(parent)),
            }
        }
        Err(Error::inconsistent(format_args!("the names of inode {} disagree with its links", inode.0)))
    }

    /// The file with an [`Identity::id`].
    pub(super) fn with_id(&mut self, views: Views<'_>, id: Object) -> Result<Identity> {
        if let Some(&known) = self.by_id.get(&id) {
            return Ok(known);
        }
        for side in [TARGET, SOURCE] {
            if views[side].linked_inode(id)?.is_some() {
                return self.of(views, side, id);
            }
        }
        self.of(views, BASE, id)
    }

    /// The inode of the base that a linked inode of the source or the target stands for.
    pub(super) fn in_base(&mut self, views: Views<'_>, side: usize, inode: Object) -> Result<Option<Object>> {
        self.counterpart(views, side, BASE, inode)
    }

    fn counterpart(&mut self, views: Views<'_>, from: usize, to: usize, id: Object) -> Result<Option<Object>> {
        let mut find = |from: usize, to: usize, id| self.matchings[from][to].find([views[from], views[to]], id);
        match find(from, to, id)? {
            // With hard links, several inodes may have taken the names of one. Only a match both ways counts.
            Some(other) if other != id && find(to, from, other)? != Some(id) => Ok(None),
            other => Ok(other),
        }
    }

    /// Finds the identity of an inode, or else returns a directory whose identity that needs first.
    fn identify(&mut self, views: Views<'_>, side: usize, inode: Object) -> Result<Result<Identity, Object>> {
        if let Some(&known) = self.known.get(&(side, inode)) {
            return Ok(Ok(known));
        }
        let base = if side == BASE { Some(inode) } else { self.in_base(views, side, inode)? };
        let inodes = if let Some(id) = base {
            [base, self.counterpart(views, BASE, SOURCE, id)?, self.counterpart(views, BASE, TARGET, id)?]
        } else if side == TARGET {
            [None, None, Some(inode)]
        } else {
            let links = views[SOURCE].links(inode)?;
            if let Some(link) = links.iter().find(|link| !self.known.contains_key(&(SOURCE, link.parent))) {
                return Ok(Err(link.parent));
            }
            [None, Some(inode), self.twin_in_target(views, inode, &links)?]
        };
        let wanted = inodes[TARGET].or(inodes[SOURCE]).or(base).unwrap_or(inode);
        let id = if inodes[TARGET].is_some() { wanted } else { self.unused_number(views, wanted)? };
        let identity = Identity { id, inodes };
        let is_twin = matches!(inodes, [None, Some(_), Some(_)]);
        if is_twin || id != wanted || views[side].inode(inode)?.is_directory() {
            self.known.extend((0..3).filter_map(|side| Some(((side, inodes[side]?), identity))));
            self.by_id.insert(id, identity);
        }
        Ok(Ok(identity))
    }

    fn twin_in_target(&mut self, views: Views<'_>, inode: Object, links: &[Link]) -> Result<Option<Object>> {
        let [_, source, target] = views;
        let mut candidates = Vec::from_iter(target.linked_inode(inode)?.map(|_| inode));
        for link in links {
            let parent = self.known[&(SOURCE, link.parent)].inodes[TARGET];
            candidates.extend(replacement([source, target], inode, parent, &link.name)?);
        }
        for candidate in candidates {
            if !self.known.contains_key(&(TARGET, candidate)) && self.in_base(views, TARGET, candidate)?.is_none() {
                return Ok(Some(candidate));
            }
        }
        Ok(None)
    }

    /// A number for an inode that the target is to get. It keeps its own if it can, so that later comparisons know it.
    pub(super) fn unused_number(&self, views: Views<'_>, wanted: Object) -> Result<Object> {
        if views[TARGET].find_inode(wanted)?.is_none() { Ok(wanted) } else { self.volume.new_inode_number() }
    }
}
