//! Changes to versions, with the kernel's caches kept true around them.
//!
//! Before a version is read or frozen, the dirty pages of its files are pulled from the kernel. After it is changed
//! or deleted, the kernel is told which names, attributes and pages to drop. Both wait for requests to be served, so
//! they run on helper threads and hold no lock; only `expire_attributes` never waits.

use std::ffi::OsStr;
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

use fuser::Notifier;

use super::rescue::Rescuer;
use super::served::Served;
use super::version_directories::VersionDirectory;
use crate::{Error, Escaped, Handle, Invalidation, NamedVersion, NodeId, Result, SetAttributes, VersionKind};

/// Pulling a file's pages does not bring its mtime.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mtimes {
    /// The client has called `syncfs`, which makes the kernel send them.
    Sent,
    /// Files that have had data since their last mtime get the present time.
    Owed,
}

/// The way to notify the kernel.
pub(super) struct Kernel {
    notifier: Notifier,
    connection: RawFd,
    rescuer: OnceLock<Option<Rescuer>>,
}

impl Kernel {
    pub(super) fn new(notifier: Notifier, connection: RawFd) -> Self {
        Self { notifier, connection, rescuer: OnceLock::new() }
    }
}

impl Served {
    pub(super) fn expire_attributes(&self, node: NodeId) {
        if let Some(kernel) = self.kernel.get() {
            report(kernel.notifier.inval_inode(self.kernel_id(node), -1, 0).map_err(Into::into));
        }
    }

    /// Makes the kernel drop some names, then write the dirty pages of some nodes and drop their pages and attributes.
    pub(super) fn invalidate<'a>(
        &self,
        names: impl IntoIterator<Item = (NodeId, &'a [u8])> + Send,
        nodes: impl IntoIterator<Item = NodeId> + Send,
    ) -> Result<()> {
        self.check_alive()?;
        let Some(kernel) = self.kernel.get() else { return Ok(()) };
        let notify = || {
            let drop_name =
                |(directory, name)| kernel.notifier.inval_entry(self.kernel_id(directory), OsStr::from_bytes(name));
            let drop_node = |node| kernel.notifier.inval_inode(self.kernel_id(node), 0, 0);
            // One failure must not leave the rest stale.
            let mut outcome = Ok(());
            for next in names.into_iter().map(drop_name).chain(nodes.into_iter().map(drop_node)) {
                outcome = outcome.and(next);
            }
            outcome
        };
        let rescuer = kernel.rescuer.get_or_init(|| {
            let started = Rescuer::start(self.options.rescuer?(), kernel.connection);
            started.inspect_err(|error| log::warn!("cannot start the rescue process: {error}")).ok()
        });
        Ok(match rescuer {
            Some(rescuer) => rescuer.shield(notify),
            None => notify(),
        }?)
    }

    /// Brings in every write that has returned, in the versions that are `wanted`.
    pub(super) fn pull_writes(&self, wanted: impl Fn(Handle) -> bool, mtimes: Mtimes) -> Result<()> {
        let mut writers = self.nodes.writers();
        writers.retain(|node| wanted(node.handle()));
        if !writers.is_empty() {
            self.invalidate([], writers.iter().copied())?;
        }
        for node in writers {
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

    /// Fails once for each open file that has lost a delayed write, so that no command claims to have saved it.
    pub(super) fn report_lost_writes(&self, wanted: impl Fn(Handle) -> bool) -> Result<()> {
        let writers = self.nodes.writers().into_iter().filter(|node| wanted(node.handle()));
        let failures: Vec<_> =
            writers.filter_map(|node| self.nodes.with_writer(node, |it| it.failure.take())?).collect();
        failures.first().map_or(Ok(()), |cause| {
            Err(Error::new(cause.errno(), format!("data written to an open file could not be stored: {cause}")))
        })
    }

    pub(super) fn note_versions_changed(&self, kind: VersionKind) {
        *self.versions_changed.lock() = self.fs.now();
        self.expire_attributes(VersionDirectory(kind).node());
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
        self.report_lost_writes(|version| version == source)?;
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
        report(self.invalidate([(VersionDirectory(version.kind).node(), &version.name[..])], []));
        self.drop_version_contents(version);
    }

    /// Keeps files that are open in a deleted version from being served out of the cache.
    pub(super) fn drop_version_contents(&self, version: &NamedVersion) {
        self.note_versions_changed(version.kind);
        self.retention.ring();
        report(self.invalidate([], self.nodes.held_in(version.handle)));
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
        let names = changed.entries.iter().map(|(directory, name)| (*directory, &name[..]));
        let nodes = changed.directories.iter().chain(&changed.nodes).copied();
        report(
            self.invalidate(names.filter(|&(directory, _)| is_held(directory)), nodes.filter(|&node| is_held(node))),
        );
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
