//! Which operations must fail. Where several errors apply, POSIX allows any of them.

use libc::{EEXIST, EINVAL, EISDIR, ENAMETOOLONG, ENODATA, ENOENT, ENOTDIR, ENOTEMPTY, EPERM, EROFS, ESTALE, EXDEV};
use stratafs_fs::{NodeId, VersionKind};

use super::restore::{import_refusals, restore_refusals};
use super::{Model, Name, Node, Op, Place, ROOT, RenameMode};

impl Model {
    /// The errors that `op` may give. If there are any, it must give one and change nothing.
    pub fn refusals(&self, op: &Op) -> Vec<i32> {
        let mut check = Check { model: self, errors: Vec::new() };
        check.op(op);
        check.errors
    }
}

struct Check<'a> {
    model: &'a Model,
    errors: Vec<i32>,
}

impl<'a> Check<'a> {
    fn op(&mut self, op: &Op) {
        let discarded = match op {
            Op::DeleteVersion(version) | Op::Rollback { branch: version, .. } => Some(version),
            Op::Restore { branch, grafts, .. } => grafts.iter().any(|(_, to)| to.0.is_empty()).then_some(branch),
            _ => None,
        };
        self.refuse(discarded.is_some_and(|version| self.model.versions[version].settings.protected), EPERM);
        match op {
            Op::Make { at, .. } => self.vacant(at),
            Op::MakeUnnamed { directory } => drop(self.writable(*directory)),
            Op::Link { node, at } => {
                self.refuse(node.handle() != at.directory.handle(), EXDEV);
                let is_directory = self.writable(*node).is_some_and(Node::is_directory);
                self.refuse(is_directory, EPERM);
                self.vacant(at);
            }
            Op::Unlink(at) => self.removable(at, false),
            Op::RemoveDirectory(at) => self.removable(at, true),
            Op::Rename { from, to, mode } => self.rename(from, to, *mode),
            Op::CopyRange { from, from_offset, node, offset, length } => {
                let available = self.existing(*from).map_or(0, |source| source.contents.size_bytes());
                let length = available.saturating_sub(*from_offset).min(*length);
                if length > 0 {
                    self.writable(*node);
                }
                self.refuse(from == node && offset.abs_diff(*from_offset) < length, EINVAL);
            }
            Op::RemoveXattr { node, name } => {
                let is_missing = self.writable(*node).is_some_and(|node| !node.xattrs.contains_key(name));
                self.refuse(is_missing, ENODATA);
            }
            Op::SetAttributes { node, .. }
            | Op::Truncate { node, .. }
            | Op::Write { node, .. }
            | Op::Allocate { node, .. }
            | Op::Punch { node, .. }
            | Op::SetXattr { node, .. } => drop(self.writable(*node)),
            Op::Restore { source, branch, grafts, .. } => {
                self.errors.extend(restore_refusals(self.model.tree(*source), self.model.tree(*branch), grafts));
            }
            Op::Import { branch, path, .. } => self.errors.extend(import_refusals(self.model.tree(*branch), path)),
            Op::UpdateSettings { version, settings } => {
                let is_snapshot = self.model.versions[version].kind == VersionKind::Snapshot;
                self.refuse(is_snapshot && settings.quota_bytes.is_some(), EINVAL);
            }
            Op::Read { node, .. } => drop(self.existing(*node)),
            Op::Snapshot { name, .. } | Op::Branch { name, .. } | Op::Rollback { keep: Some(name), .. } => {
                self.version_name(name);
            }
            Op::RenameVersion { version, name } if self.model.versions[version].name != *name => {
                self.version_name(name)
            }
            _ => {}
        }
    }

    fn refuse(&mut self, condition: bool, errno: i32) {
        self.errors.extend(condition.then_some(errno));
    }

    fn version_name(&mut self, name: &Name) {
        self.refuse(self.model.versions.values().any(|version| version.name == *name), EEXIST);
        self.refuse(name.0.len() > 255, ENAMETOOLONG);
    }

    fn existing(&mut self, node: NodeId) -> Option<&'a Node> {
        let found = self.model.node(node);
        self.refuse(found.is_none(), ESTALE);
        found
    }

    fn writable(&mut self, node: NodeId) -> Option<&'a Node> {
        let version = self.model.versions.get(&node.handle());
        self.refuse(version.is_some_and(|version| version.kind == VersionKind::Snapshot), EROFS);
        self.existing(node)
    }

    /// What is at a place that is about to change.
    fn occupant(&mut self, at: &Place) -> Option<(NodeId, &'a Node)> {
        self.refuse(at.name.0.len() > 255, ENAMETOOLONG);
        let directory = self.writable(at.directory)?;
        self.refuse(!directory.is_directory(), ENOTDIR);
        self.refuse(directory.links == 0, ENOENT);
        let node = NodeId::new(at.directory.handle(), *directory.entries.get(&at.name)?);
        Some((node, self.model.node(node)?))
    }

    fn vacant(&mut self, at: &Place) {
        let is_taken = self.occupant(at).is_some();
        self.refuse(is_taken || is_reserved(at), EEXIST);
    }

    fn removable(&mut self, at: &Place, as_directory: bool) {
        let Some((_, node)) = self.occupant(at) else { return self.refuse(true, ENOENT) };
        self.refuse(node.is_directory() != as_directory, if as_directory { ENOTDIR } else { EISDIR });
        self.refuse(!node.entries.is_empty(), ENOTEMPTY);
    }

    fn rename(&mut self, from: &Place, to: &Place, mode: RenameMode) {
        let (source, target) = (self.occupant(from), self.occupant(to));
        self.refuse(source.is_none() || mode == RenameMode::Exchange && target.is_none(), ENOENT);
        self.refuse(is_reserved(to) || mode == RenameMode::NoReplace && target.is_some(), EEXIST);
        if from.directory.handle() != to.directory.handle() {
            return self.refuse(true, EXDEV);
        }
        let Some((source_id, source)) = source else { return };
        let tree = self.model.tree(from.directory.handle());
        self.refuse(tree.encloses(source_id.inode(), to.directory.inode()), EINVAL);
        match target {
            Some((id, _)) if mode == RenameMode::Exchange => {
                self.refuse(tree.encloses(id.inode(), from.directory.inode()), EINVAL);
            }
            Some((id, _)) if id != source_id => self.removable(to, source.is_directory()),
            _ => {}
        }
    }
}

fn is_reserved(at: &Place) -> bool {
    at.directory.inode() == ROOT && matches!(&at.name.0[..], b".snapshots" | b".branches")
}
