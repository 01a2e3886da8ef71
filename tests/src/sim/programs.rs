//! Stands for the programs on a branch that is rolled back or merged into: they have files open, and cache everything.

use std::cell::RefCell;

use stratafs_engine::Object;
use stratafs_fs::{Effect, Filesystem, Handle, Kind, NodeId, Observer, Transition};

use super::{Checked, Failure, expect_none, observe_node};
use crate::model::Tree;

pub(super) struct Programs<'a> {
    branch: Handle,
    old: &'a Tree,
    transition: RefCell<Option<Transition>>,
}

impl Observer for Programs<'_> {
    /// Every second regular file.
    fn open_files(&self) -> Vec<NodeId> {
        let files = self.old.0.iter().filter(|(inode, node)| node.kind == Kind::File && *inode % 2 == 0);
        files.map(|(&inode, _)| NodeId::new(self.branch, inode)).collect()
    }

    fn switched(&self, transition: Transition) {
        self.transition.replace(Some(transition));
    }
}

impl<'a> Programs<'a> {
    pub(super) fn on(branch: Handle, old: &'a Tree) -> Self {
        Self { branch, old, transition: RefCell::default() }
    }

    /// Checks what the programs were told about the switch to `new`, and closes the files that are not in that.
    pub(super) fn check(self, filesystem: &Filesystem, new: &Tree) -> Checked {
        let transition = self.transition.take().ok_or_else(|| Failure::wrong("the observer saw no switch"))?;
        self.check_transition(&transition, new)?;
        let lost = self.open_files().into_iter().filter(|file| new.get(file.inode()).is_none());
        // On a full image a rollback does without them.
        let kept: Vec<_> = lost.filter(|file| transition.effect(Object(file.inode())) != Effect::Removed).collect();
        drop(transition);
        for file in kept {
            let (found, old) = (observe_node(filesystem, &filesystem.attributes(file)?)?, &self.old.0[&file.inode()]);
            expect_none((found.links > 0 || found.differs_from(old)).then(|| format!("open {file:?} is {found:?}")))?;
            filesystem.forget(file)?;
        }
        Ok(())
    }

    /// Whatever the kernel may have cached of the old tree and is not true in `new` must be named, and no file more.
    fn check_transition(&self, transition: &Transition, new: &Tree) -> Checked {
        let (mut candidates, mut names) = (Vec::new(), Vec::new());
        transition.for_each_candidate(|id| {
            let links = transition.links(id);
            names.extend(links.removed.into_iter().chain(links.added).map(|link| (link.parent.0, link.name)));
            candidates.push(id.0);
        })?;
        for (&inode, before) in self.old.0.iter().filter(|(inode, node)| new.get(**inode) != Some(node)) {
            expect_none((!candidates.contains(&inode)).then(|| format!("inode {inode} changed and is no candidate")))?;
            let Some(after) = new.get(inode) else { continue };
            let expected = match before.kind {
                Kind::File if before.contents != after.contents => Effect::Contents,
                Kind::File if before.mtime != after.mtime => Effect::Mtime,
                _ if before.differs_from(after) => Effect::Attributes,
                _ => Effect::None,
            };
            let effect = transition.effect(Object(inode));
            expect_none((effect != expected).then(|| format!("inode {inode} has {effect:?}, not {expected:?}")))?;
            for name in before.entries.keys().chain(after.entries.keys()) {
                if before.entries.get(name) != after.entries.get(name) && !names.contains(&(inode, name.0.to_vec())) {
                    return Err(Failure::wrong(format!("{name:?} in directory {inode} changed and was not named")));
                }
            }
        }
        Ok(())
    }
}
