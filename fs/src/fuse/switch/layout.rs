//! Where the kernel believes each directory to be while it catches up, and the renames that put each in its place.
//!
//! Directories are placed from the root down. So a directory's new parent is always in its final place first, and no
//! rename can put a directory inside itself. One that is in the way is parked beside it under a temporary name.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use stratafs_engine::{Object, View};

use super::steps::{Component, Place, Step};
use crate::fuse::ids::VersionDirectory;
use crate::fuse::stand_ins::Name;
use crate::fuse::state::MountState;
use crate::ops::switch::Transition;
use crate::types::ROOT_INODE;
use crate::volume::tree::{Link, Tree};
use crate::{Kind, NodeId, VersionKind};

type Path = Option<Arc<[Component]>>;

pub(super) struct Layout<'a> {
    mount: &'a MountState,
    transition: &'a Transition,
    /// The cached directories that have moved or gone, where the kernel still has them.
    outdated: HashMap<Object, Link>,
    /// The inverse of `outdated`.
    occupants: HashMap<Link, Object>,
    /// The directories that have been put in their places, and so are known to the kernel.
    placed: HashSet<Object>,
    /// Neighbouring inodes tend to share a directory.
    last_path: Option<(Object, Path)>,
}

/// The one link of a directory. The root has none.
fn link_of(view: &View, directory: Object) -> Option<Link> {
    view.links(directory).ok()?.pop()
}

impl<'a> Layout<'a> {
    pub(super) fn new(mount: &'a MountState, transition: &'a Transition) -> Self {
        let (outdated, occupants, placed) = Default::default();
        Self { mount, transition, outdated, occupants, placed, last_path: None }
    }

    fn node(&self, id: Object) -> NodeId {
        self.transition.branch.node(id)
    }

    pub(super) fn name(&self, link: &Link) -> Name {
        Name { directory: self.node(link.parent), name: link.name.clone() }
    }

    /// Takes note of a directory that the kernel has cached.
    pub(super) fn add_cached(&mut self, id: Object) {
        let old = link_of(&self.transition.old, id);
        if old != link_of(&self.transition.new, id) {
            self.set_outdated(id, old);
        }
    }

    fn set_outdated(&mut self, id: Object, link: Option<Link>) {
        if let Some(earlier) = self.outdated.remove(&id) {
            self.occupants.remove(&earlier);
        }
        if let Some(link) = link {
            self.occupants.insert(link.clone(), id);
            self.outdated.insert(id, link);
        }
        self.last_path = None;
    }

    /// The cached directories that are not where the new state has them, in the order of their numbers.
    pub(super) fn outdated(&self) -> Vec<(Object, Link)> {
        let mut outdated: Vec<_> = self.outdated.iter().map(|(&id, link)| (id, link.clone())).collect();
        outdated.sort_unstable();
        outdated
    }

    /// Whether a directory needs no more steps from anyone else: it is in its place, or is removed at the end.
    pub(super) fn is_taken_care_of(&self, id: Object) -> bool {
        self.placed.contains(&id) || self.outdated.contains_key(&id)
    }

    pub(super) fn place(&mut self, link: &Link) -> Place {
        let path = match &self.last_path {
            Some((directory, path)) if *directory == link.parent => path.clone(),
            _ => self.last_path.insert((link.parent, self.path(link.parent))).1.clone(),
        };
        Place { path, at: self.name(link) }
    }

    fn path(&self, mut directory: Object) -> Path {
        let (mut path, mut seen) = (Vec::new(), HashSet::new());
        while directory != ROOT_INODE {
            let outdated = self.outdated.get(&directory).cloned();
            let current = outdated.is_none().then(|| link_of(&self.transition.new, directory)).flatten();
            let is_outdated = current.is_none();
            let link = outdated.or(current).or_else(|| link_of(&self.transition.old, directory))?;
            seen.insert(directory).then_some(())?;
            path.push(Component { at: self.name(&link), node: self.node(directory), is_outdated });
            directory = link.parent;
        }
        let (branch, mounted) = (self.transition.branch, self.mount.ids.mounted);
        if branch != mounted {
            let branches = VersionDirectory(VersionKind::Branch);
            let component =
                |directory, name, node| Component { at: Name { directory, name }, node, is_outdated: false };
            path.push(component(branches.node(), self.mount.fs.version(branch).ok()?.name, branch.root()));
            path.push(component(mounted.root(), branches.name().to_vec(), branches.node()));
        }
        path.reverse();
        Some(path.into())
    }

    /// Puts a directory of the new state, and all above it, in place.
    pub(super) fn settle(&mut self, mut directory: Object, steps: &mut Vec<Step>) {
        let mut unplaced = Vec::new();
        while !self.placed.contains(&directory)
            && let Some(link) = link_of(&self.transition.new, directory)
        {
            self.placed.insert(directory);
            let parent = link.parent;
            unplaced.push((directory, link));
            directory = parent;
        }
        for (id, link) in unplaced.into_iter().rev() {
            let old = link_of(&self.transition.old, id);
            if old.as_ref() == Some(&link) {
                continue;
            }
            self.vacate(&link, id, steps);
            let (node, to) = (self.node(id), self.place(&link));
            let from = self.outdated.get(&id).cloned().or(old.filter(|old| self.transition.new_entry(old).is_none()));
            steps.push(match from {
                None if !self.mount.nodes.is_cached(node) => Step::Create { place: to, node, kind: Kind::Directory },
                from => Step::MoveDirectory { from: from.map(|from| self.place(&from)), to, node },
            });
            self.set_outdated(id, None);
        }
    }

    /// Makes the kernel give up whatever it has at a name that a directory is about to take.
    fn vacate(&mut self, link: &Link, successor: Object, steps: &mut Vec<Step>) {
        if let Some(&occupant) = self.occupants.get(link) {
            self.park(occupant, link, steps);
        } else if let Some(file) = self.transition.old_entry(link).filter(|entry| entry.kind != Kind::Directory) {
            let (node, successor) = (self.node(file.inode), Some(self.node(successor)));
            steps.push(Step::Remove { place: self.place(link), node, kind: file.kind, successor });
        }
    }

    pub(super) fn park(&mut self, id: Object, link: &Link, steps: &mut Vec<Step>) {
        let aside = Link { parent: link.parent, name: format!(".stratafs-moving-{}", id.0).into_bytes() };
        steps.push(Step::Park { from: self.place(link), to: self.place(&aside), node: self.node(id) });
        self.set_outdated(id, Some(aside));
    }
}
