//! Making the merged links a tree: one file to a name, every parent present, and no cycle.
//!
//! A *flaw* breaks one of these rules. It is settled by putting every file involved where the preferred side has it.
//! That may show further flaws, but each side is a tree, so every flaw moves at least one file to its final place and
//! the rounds end.

use std::collections::{BTreeMap, HashMap};

use stratafs_engine::Object;

use super::identity::{SOURCE, TARGET};
use super::plan::Planner;
use super::types::ConflictKind;
use crate::ops::diff::file::Scope;
use crate::types::ROOT_INODE;
use crate::volume::records::{Key, NameEntry, Prefix};
use crate::volume::tree::{Link, Tree};
use crate::{Error, Kind, Result};

struct Flaw {
    kind: ConflictKind,
    at: Link,
    files: Vec<Object>,
}

impl Planner<'_> {
    pub(super) fn make_tree(&mut self) -> Result<()> {
        self.drop_duplicates()?;
        loop {
            let flaws = [self.shared_names()?, self.missing_parents()?, self.cycles()?].into_iter().flatten();
            let (mut any, mut moved) = (false, false);
            for Flaw { kind, at, files } in flaws {
                self.report(Some(&at), kind)?;
                let Some(side) = self.prefer else { continue };
                any = true;
                for id in files {
                    let known = self.fates.remove(&id);
                    let mut fate =
                        known.map_or_else(|| self.identities.with_id(id).and_then(|it| self.unchanged(it)), Ok)?;
                    moved |= fate.follow(side);
                    self.fates.insert(id, fate);
                }
            }
            if !moved {
                return if any { Err(Error::inconsistent("a version to be merged is not a tree")) } else { Ok(()) };
            }
        }
    }

    /// Every link that the plan adds to the target, with its file.
    fn added_links(&self) -> impl Iterator<Item = (&Link, Object)> {
        self.fates.iter().flat_map(|(&id, fate)| fate.links.difference(&fate.target_links).map(move |link| (link, id)))
    }

    fn keeps(&self, id: Object, link: &Link) -> bool {
        self.fates.get(&id).is_none_or(|fate| fate.links.contains(link))
    }

    /// The names that a file of the target keeps and another is given. Two added links never meet, since the source has
    /// both.
    fn shared_names(&self) -> Result<Vec<Flaw>> {
        let mut flaws = Vec::new();
        for (link, id) in self.added_links() {
            if let Some(holder) = self.views[TARGET].entry(link.parent, &link.name)?
                && self.keeps(holder.inode, link)
            {
                flaws.push(Flaw { kind: ConflictKind::NameTaken, at: link.clone(), files: vec![id, holder.inode] });
            }
        }
        Ok(flaws)
    }

    /// Leaves a name to the target's file where the source brings one with the same bytes and mode, unless the merge
    /// changes either.
    fn drop_duplicates(&mut self) -> Result<()> {
        for Flaw { at, files, .. } in self.shared_names()? {
            let untouched = files.iter().all(|id| self.fates.get(id).is_none_or(|fate| fate.update.is_none()));
            let inodes = self.identities.with_id(files[0])?.inodes;
            let Some((side, id)) = [TARGET, SOURCE].into_iter().find_map(|side| Some((side, inodes[side]?))) else {
                continue;
            };
            let (brought, holder) = (self.file(side, id)?, self.file(TARGET, files[1])?);
            if untouched
                && !brought.inode.is_directory()
                && brought.inode.mode == holder.inode.mode
                && brought.has_contents_of(&holder, &Scope::Everywhere, true)?
                && let Some(fate) = self.fates.get_mut(&files[0])
            {
                fate.links.remove(&at);
            }
        }
        Ok(())
    }

    fn missing_parents(&self) -> Result<Vec<Flaw>> {
        let flaw = |at: Link, id| Flaw { kind: ConflictKind::FolderDeleted, files: vec![id, at.parent], at };
        let mut flaws = Vec::new();
        for (link, id) in self.added_links() {
            let present = match self.fates.get(&link.parent) {
                Some(parent) => parent.survives(),
                None => self.views[TARGET].linked_inode(link.parent)?.is_some(),
            };
            flaws.extend((!present).then(|| flaw(link.clone(), id)));
        }
        for (&parent, fate) in &self.fates {
            if fate.kind == Kind::Directory && !fate.survives() && !fate.target_links.is_empty() {
                self.views[TARGET].scan(Prefix::Names(parent), |key, value| {
                    if let Key::Name { name, .. } = key {
                        let (link, id) = (Link { parent, name: name.to_vec() }, NameEntry::decode(value)?.inode);
                        flaws.extend(self.keeps(id, &link).then(|| flaw(link, id)));
                    }
                    Ok(())
                })?;
            }
        }
        Ok(flaws)
    }

    fn cycles(&self) -> Result<Vec<Flaw>> {
        let moved: BTreeMap<_, _> = self
            .added_links()
            .filter(|(_, id)| self.fates[id].kind == Kind::Directory)
            .map(|(link, id)| (id, link))
            .collect();
        // For each directory passed: where that climb started, and after how many steps.
        let (mut passed, mut flaws) = (HashMap::new(), Vec::new());
        for &start in moved.keys() {
            let (mut climb, mut next) = (Vec::new(), Some(start));
            while let Some(directory) = next.filter(|&directory| directory != ROOT_INODE) {
                if let Some(&(origin, steps)) = passed.get(&directory) {
                    let files: Vec<Object> = if origin == start { climb.split_off(steps) } else { Vec::new() };
                    let place = |id| self.fates[id].target_links.first().or(moved.get(id).copied()).cloned();
                    let places = files.iter().filter(|id| moved.contains_key(id)).filter_map(place);
                    flaws.extend(places.map(|at| Flaw { kind: ConflictKind::Cycle, at, files: files.clone() }));
                    break;
                }
                passed.insert(directory, (start, climb.len()));
                climb.push(directory);
                next = match self.fates.get(&directory) {
                    Some(fate) => fate.links.first().map(|link| link.parent),
                    None => self.views[TARGET].linked_inode(directory)?.map(|inode| inode.parent),
                };
            }
        }
        Ok(flaws)
    }
}
