//! Changes to versions, with the kernel's caches kept true around them.
//!
//! Before a version is read or frozen, the dirty pages of its files are pulled from the kernel. After it is changed
//! or deleted, the kernel is told which names, attributes and pages to drop. Both wait for requests to be served, so
//! they run on helper threads and hold no lock; only `expire_attributes` never waits.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;

use super::served::Served;
use super::version_folders::VersionFolder;
use crate::{Error, Escaped, Handle, Invalidation, NamedVersion, NodeId, Result, SetAttributes, VersionKind};

/// Pulling a file's pages does not bring its mtime.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mtimes {
    /// The client has called `syncfs`, which makes the kernel send them.
    Sent,
    /// Files that have had data since their last mtime get the present time.
    Owed,
}

impl Served {
    fn notify(&self, send: impl FnOnce(&fuser::Notifier) -> io::Result<()>) -> Result<()> {
        self.check_alive()?;
        Ok(self.notifier.get().map_or(Ok(()), send)?)
    }

    pub(super) fn expire_attributes(&self, node: NodeId) {
        report(self.notify(|kernel| kernel.inval_inode(self.kernel_id(node), -1, 0)));
    }

    /// Makes the kernel write a node's dirty pages, wait for that, and drop its pages and attributes.
    pub(super) fn drop_pages(&self, node: NodeId) -> Result<()> {
        self.notify(|kernel| kernel.inval_inode(self.kernel_id(node), 0, 0))
    }

    fn drop_name(&self, folder: NodeId, name: &[u8]) {
        report(self.notify(|kernel| kernel.inval_entry(self.kernel_id(folder), OsStr::from_bytes(name))));
    }

    /// Brings in every write that has returned, in the versions that are `wanted`.
    pub(super) fn pull_writes(&self, wanted: impl Fn(Handle) -> bool, mtimes: Mtimes) -> Result<()> {
        for node in self.nodes.writers().into_iter().filter(|node| wanted(node.handle())) {
            self.drop_pages(node)?;
            if mtimes == Mtimes::Owed
                && let Ok(_entered) = self.enter(self.kernel_id(node), None)
                && self.nodes.with_writer(node, |writer| std::mem::take(&mut writer.owes_mtime)) == Some(true)
            {
                let stamp = SetAttributes { mtime: Some(self.fs.now()), ..Default::default() };
                match self.fs.set_attributes(node, &stamp) {
                    Err(error) if error.errno() != libc::ESTALE => return Err(error),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    pub(super) fn note_versions_changed(&self, kind: VersionKind) {
        *self.versions_changed.lock() = self.fs.now();
        self.expire_attributes(VersionFolder(kind).node());
    }

    /// Takes a snapshot of `source`, or clones it.
    pub(super) fn derive(
        &self,
        source: Handle,
        kind: VersionKind,
        name: Option<&[u8]>,
        mtimes: Mtimes,
    ) -> Result<NamedVersion> {
        self.check_alive()?;
        self.pull_writes(|version| version == source, mtimes)?;
        let version = match kind {
            VersionKind::Snapshot => self.fs.snapshot(source, name)?,
            VersionKind::Branch => self.fs.branch(source, name.unwrap_or_default())?,
        };
        self.note_versions_changed(kind);
        Ok(version)
    }

    pub(super) fn delete(&self, handle: Handle) -> Result<()> {
        let version = self.fs.version(handle)?;
        if handle == self.mounted {
            let cause = format!("{} is the mounted version, so it is busy", Escaped(&version.name));
            return Err(Error::new(libc::EBUSY, cause));
        }
        self.fs.delete_version(handle)?;
        self.drop_version(&version);
        Ok(())
    }

    fn drop_version(&self, version: &NamedVersion) {
        self.drop_name(VersionFolder(version.kind).node(), &version.name);
        self.drop_version_contents(version);
    }

    /// Keeps files that are open in a deleted version from being served out of the cache.
    pub(super) fn drop_version_contents(&self, version: &NamedVersion) {
        self.note_versions_changed(version.kind);
        self.retention.ring();
        for node in self.nodes.held_in(version.handle) {
            report(self.drop_pages(node));
        }
    }

    /// Runs a rollback or merge of `branch`. `changed` finds in its outcome what the kernel must drop.
    pub(super) fn rewrite<T>(
        &self,
        branch: Handle,
        change: impl FnOnce() -> Result<T>,
        changed: impl Fn(&T) -> &Invalidation,
    ) -> Result<T> {
        let gate = self.nodes.gate(branch).write();
        let outcome = change()?;
        let changed = changed(&outcome);
        for &node in &changed.nodes {
            self.nodes.renew(node, true);
        }
        drop(gate);
        let is_held = |node| node == self.mounted.root() || self.nodes.holds(node);
        for (folder, name) in changed.entries.iter().filter(|(folder, _)| is_held(*folder)) {
            self.drop_name(*folder, name);
        }
        for &node in changed.folders.iter().chain(&changed.nodes).filter(|&&node| is_held(node)) {
            report(self.drop_pages(node));
        }
        Ok(outcome)
    }

    pub(super) fn apply_retention(&self) -> Result<()> {
        self.pull_writes(|branch| self.fs.retention(branch).is_ok_and(|rules| !rules.is_empty()), Mtimes::Owed)?;
        let retained = self.fs.apply_retention()?;
        if !retained.taken.is_empty() {
            self.note_versions_changed(VersionKind::Snapshot);
        }
        retained.deleted.iter().for_each(|version| self.drop_version(version));
        Ok(())
    }
}

/// The change has been made, so a failure to announce it is not the command's. It means that the mount is ending.
fn report(outcome: Result<()>) {
    if let Err(error) = outcome {
        log::debug!("cannot invalidate the kernel's cache: {error}");
    }
}
