//! Which inodes of the base, the source and the target are one file.
//!
//! An inode is itself wherever it has a name. If a side has lost it, a new inode of the same kind under its name is the
//! same file, saved over. And new inodes of the same kind under one name on both sides are one file too. Each inode
//! belongs to exactly one file. Nothing here recurses, since a tree may be of any depth.

use std::collections::{HashMap, HashSet};

use stratafs_engine::{Object, View};

use crate::volume::Volume;
use crate::volume::tree::{Link, Tree};
use crate::{Error, Result};

pub(super) const BASE: usize = 0;
pub(super) const SOURCE: usize = 1;
pub(super) const TARGET: usize = 2;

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

/// Pairs the inodes of two versions.
struct Matching<'a> {
    views: [&'a View; 2],
    directories: HashMap<(usize, Object), Option<Object>>,
}

impl Matching<'_> {
    /// What a linked inode of the version at `side` is in the other.
    fn counterpart(&mut self, side: usize, id: Object) -> Result<Option<Object>> {
        match self.suitor(side, id)? {
            // With hard links, several inodes may have taken the names of one.
            Some(other) if other != id && self.suitor(1 - side, other)? != Some(id) => Ok(None),
            other => Ok(other),
        }
    }

    fn suitor(&mut self, side: usize, id: Object) -> Result<Option<Object>> {
        if self.views[1 - side].linked_inode(id)?.is_some() {
            return Ok(Some(id));
        }
        for link in self.views[side].links(id)? {
            let parent = self.directory(side, link.parent)?;
            if let Some(other) = self.replacement(side, id, parent, &link.name)? {
                return Ok(Some(other));
            }
        }
        Ok(None)
    }

    /// The inode under `name` in the other version's directory `parent`, if it is of `id`'s kind and not on `id`'s
    /// side.
    fn replacement(&self, side: usize, id: Object, parent: Option<Object>, name: &[u8]) -> Result<Option<Object>> {
        let (ours, theirs) = (self.views[side], self.views[1 - side]);
        let Some(entry) = parent.map(|parent| theirs.entry(parent, name)).transpose()?.flatten() else {
            return Ok(None);
        };
        Ok((entry.kind == ours.inode(id)?.kind && ours.linked_inode(entry.inode)?.is_none()).then_some(entry.inode))
    }

    fn directory(&mut self, side: usize, mut id: Object) -> Result<Option<Object>> {
        let (mut below, mut seen) = (Vec::new(), HashSet::new());
        let mut other = loop {
            if let Some(&known) = self.directories.get(&(side, id)) {
                break known;
            }
            if self.views[1 - side].linked_inode(id)?.is_some() {
                self.directories.insert((side, id), Some(id));
                break Some(id);
            }
            let link = self.views[side].links(id)?.pop().filter(|_| seen.insert(id)).ok_or_else(|| endless(id))?;
            below.push((std::mem::replace(&mut id, link.parent), link.name));
        };
        for (id, name) in below.into_iter().rev() {
            other = self.replacement(side, id, other, &name)?;
            self.directories.insert((side, id), other);
        }
        Ok(other)
    }
}

/// The identity of every file that has been asked about.
pub(super) struct Identities<'a> {
    volume: &'a Volume,
    views: [&'a View; 3],
    base_and_source: Matching<'a>,
    base_and_target: Matching<'a>,
    known: HashMap<(usize, Object), Identity>,
    by_id: HashMap<Object, Identity>,
}

impl<'a> Identities<'a> {
    pub(super) fn new(volume: &'a Volume, views: [&'a View; 3]) -> Self {
        let [base_and_source, base_and_target] =
            [SOURCE, TARGET].map(|side| Matching { views: [views[BASE], views[side]], directories: HashMap::new() });
        Self { volume, views, base_and_source, base_and_target, known: HashMap::new(), by_id: HashMap::new() }
    }

    /// The file that a linked inode of one of the three versions belongs to. The target is asked about only after every
    /// new inode of the source, since those may claim new inodes of the target.
    pub(super) fn of(&mut self, side: usize, inode: Object) -> Result<Identity> {
        let (mut pending, mut seen) = (vec![inode], HashSet::new());
        while let Some(&next) = pending.last() {
            match self.identify(side, next)? {
                None => drop(pending.pop()),
                Some(parent) if seen.insert(parent) => pending.push(parent),
                Some(parent) => return Err(endless(parent)),
            }
        }
        let unmatched = || Error::inconsistent(format_args!("the names of inode {} disagree with its links", inode.0));
        self.known.get(&(side, inode)).copied().ok_or_else(unmatched)
    }

    /// The file with an [`Identity::id`].
    pub(super) fn with_id(&mut self, id: Object) -> Result<Identity> {
        self.by_id.get(&id).copied().map_or_else(|| self.of(TARGET, id), Ok)
    }

    /// The inode of the base that a linked inode of the source or the target stands for.
    pub(super) fn in_base(&mut self, side: usize, inode: Object) -> Result<Option<Object>> {
        if side == SOURCE { &mut self.base_and_source } else { &mut self.base_and_target }.counterpart(1, inode)
    }

    /// Finds the identity of an inode, or else returns a directory whose identity that needs first.
    fn identify(&mut self, side: usize, inode: Object) -> Result<Option<Object>> {
        if self.known.contains_key(&(side, inode)) {
            return Ok(None);
        }
        let base = if side == BASE { Some(inode) } else { self.in_base(side, inode)? };
        let inodes = if let Some(id) = base {
            [base, self.base_and_source.counterpart(0, id)?, self.base_and_target.counterpart(0, id)?]
        } else if side == TARGET {
            [None, None, Some(inode)]
        } else {
            let links = self.views[SOURCE].links(inode)?;
            if let Some(link) = links.iter().find(|link| !self.known.contains_key(&(SOURCE, link.parent))) {
                return Ok(Some(link.parent));
            }
            [None, Some(inode), self.twin_in_target(inode, &links)?]
        };
        let id = match inodes[TARGET] {
            Some(id) => id,
            None => self.unused_number(inodes[SOURCE].or(base).unwrap_or(inode))?,
        };
        let identity = Identity { id, inodes };
        self.known.extend((0..3).filter_map(|side| Some(((side, inodes[side]?), identity))));
        self.by_id.insert(id, identity);
        Ok(None)
    }

    /// What the target made that is the same file as something new in the source.
    fn twin_in_target(&mut self, inode: Object, links: &[Link]) -> Result<Option<Object>> {
        let [_, source, target] = self.views;
        let mut suitors = Vec::from_iter(target.linked_inode(inode)?.map(|_| inode));
        let sides = Matching { views: [source, target], directories: HashMap::new() };
        for link in links {
            let parent = self.known[&(SOURCE, link.parent)].inodes[TARGET];
            suitors.extend(sides.replacement(0, inode, parent, &link.name)?);
        }
        for suitor in suitors {
            if !self.known.contains_key(&(TARGET, suitor)) && self.in_base(TARGET, suitor)?.is_none() {
                return Ok(Some(suitor));
            }
        }
        Ok(None)
    }

    /// A file keeps its number if it can, so that later comparisons know it.
    pub(super) fn unused_number(&self, wanted: Object) -> Result<Object> {
        if self.views[TARGET].find_inode(wanted)?.is_none() { Ok(wanted) } else { self.volume.new_inode_number() }
    }
}
