//! What each operation does when it succeeds.

use stratafs_fs::{Handle, Kind, NodeId, Timestamp, VersionKind};

use super::{Model, Name, Node, Op, Place, RenameMode, Version, settings_at, symlink_target};

impl Model {
    /// Carries out an operation that has no refusals. `fresh` is the number of the inode or handle that it made.
    pub fn apply(&mut self, op: &Op, now: Timestamp, fresh: u64) {
        match *op {
            Op::Make { ref at, kind, mode, owner, detail } => {
                let mut node = Node::new(kind, mode, owner, now);
                match kind {
                    Kind::Symlink => (node.mode, node.contents) = (0o777, symlink_target(detail)[..].into()),
                    Kind::CharDevice | Kind::BlockDevice => node.rdev = detail,
                    _ => {}
                }
                self.insert(at.directory.handle(), fresh, node);
                self.attach(at, fresh, now);
            }
            Op::MakeUnnamed { directory } => {
                self.insert(directory.handle(), fresh, Node::new(Kind::File, 0o600, 0, now))
            }
            Op::Link { node, ref at } => self.attach(at, node.inode(), now),
            Op::Unlink(ref at) | Op::RemoveDirectory(ref at) => drop(self.detach(at, now)),
            Op::Rename { ref from, ref to, mode } => self.rename(from, to, mode, now, fresh),
            Op::Forget(node) if self.node(node).is_some_and(|node| node.links == 0) => {
                self.tree_mut(node.handle()).0.remove(&node.inode());
            }
            Op::SetAttributes { node, mode, owner, times } => {
                let node = self.edit(node);
                node.mode = mode.unwrap_or(node.mode);
                (node.uid, node.gid) = owner.map_or((node.uid, node.gid), |owner| (owner, owner));
                (node.atime, node.mtime) = times.map_or((node.atime, node.mtime), |time| (time, time));
                node.ctime = now;
            }
            Op::Truncate { node, size } => self.modify(node, now).contents.resize(size),
            Op::Write { node, offset, data, delayed } => {
                let node = if delayed { self.edit(node) } else { self.modify(node, now) };
                node.contents.write(offset, &data.bytes());
            }
            Op::Allocate { node, offset, length, zero, keep_size } => {
                let contents = &mut self.modify(node, now).contents;
                if zero {
                    contents.zero(offset..offset + length);
                }
                if !keep_size {
                    contents.resize(contents.size_bytes().max(offset + length));
                }
            }
            Op::Punch { node, offset, length } => self.modify(node, now).contents.zero(offset..offset + length),
            Op::CopyRange { from, from_offset, node, offset, length } => {
                let source = self.node(from).expect("the source exists").contents.clone();
                let range = from_offset..source.size_bytes().min(from_offset + length);
                if !range.is_empty() {
                    self.modify(node, now).contents.copy_from(&source, range, offset);
                }
            }
            Op::SetXattr { node, ref name, value } => {
                let node = self.edit(node);
                node.xattrs.insert(name.clone(), value.bytes()[..].into());
                node.ctime = now;
            }
            Op::RemoveXattr { node, ref name } => {
                let node = self.edit(node);
                node.xattrs.remove(name);
                node.ctime = now;
            }
            Op::Snapshot { source, ref name } => self.copy_version(source, name, VersionKind::Snapshot, fresh),
            Op::Branch { source, ref name } => self.copy_version(source, name, VersionKind::Branch, fresh),
            Op::RenameVersion { version, ref name } => {
                self.versions.entry(version).and_modify(|version| version.name = name.clone());
            }
            Op::DeleteVersion(version) => drop(self.versions.remove(&version)),
            Op::Rollback { branch, snapshot, ref keep } => {
                if let Some(name) = keep {
                    self.copy_version(branch, name, VersionKind::Snapshot, fresh);
                }
                *self.tree_mut(branch) = self.tree(snapshot).clone();
            }
            Op::SetRetention { branch, ref rules } => {
                self.versions.entry(branch).and_modify(|version| version.rules.clone_from(rules));
            }
            Op::UpdateSettings { version, settings } => {
                self.versions.entry(version).and_modify(|version| version.settings = settings_at(settings, now));
            }
            Op::Expire { in_use } => self.versions.retain(|&handle, Version { settings, .. }| {
                handle == in_use || settings.protected || settings.expires.is_none_or(|time| time > now)
            }),
            Op::Reopen => *self = self.without_orphans(),
            _ => {}
        }
    }

    fn rename(&mut self, from: &Place, to: &Place, mode: RenameMode, now: Timestamp, fresh: u64) {
        let version = from.directory.handle();
        let occupant = |at: &Place| self.tree(version).entry(at.directory.inode(), &at.name);
        if occupant(from) == occupant(to) {
            return;
        }
        let (source, target) = (self.detach(from, now), self.detach(to, now));
        self.attach(to, source.expect("the source exists"), now);
        match (mode, target) {
            (RenameMode::Exchange, Some(target)) => self.attach(from, target, now),
            (RenameMode::Whiteout, _) => {
                self.insert(version, fresh, Node::new(Kind::CharDevice, 0, 0, now));
                self.attach(from, fresh, now);
            }
            _ => {}
        }
    }

    fn copy_version(&mut self, source: Handle, name: &Name, kind: VersionKind, handle: u64) {
        let version = Version::new(name.clone(), kind, self.tree(source).without_orphans());
        assert!(self.versions.insert(Handle(handle as u32), version).is_none(), "handle {handle} was given out twice");
    }

    fn insert(&mut self, version: Handle, inode: u64, node: Node) {
        let is_new = self.versions.values().all(|version| version.tree.get(inode).is_none());
        assert!(is_new, "inode {inode} was given out twice");
        self.tree_mut(version).0.insert(inode, node.into());
    }

    fn edit(&mut self, node: NodeId) -> &mut Node {
        self.tree_mut(node.handle()).edit(node.inode())
    }

    fn modify(&mut self, node: NodeId, now: Timestamp) -> &mut Node {
        let node = self.edit(node);
        node.modified(now);
        node
    }

    fn attach(&mut self, at: &Place, inode: u64, now: Timestamp) {
        self.tree_mut(at.directory.handle()).attach(at.directory.inode(), &at.name, inode, now);
    }

    fn detach(&mut self, at: &Place, now: Timestamp) -> Option<u64> {
        self.tree_mut(at.directory.handle()).detach(at.directory.inode(), &at.name, now)
    }
}
