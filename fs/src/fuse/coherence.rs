//! Creates and deletes versions while keeping the kernel's caches correct.
//!
//! The kernel does not see these changes happen. So before a version is frozen, its dirty pages are flushed; and after
//! one is deleted, the kernel is told which names, attributes and pages to drop. Both steps wait for
//! requests to be served, so these functions run as tasks, never on a request thread.

use std::sync::Arc;

use parking_lot::Mutex;

use super::alarm::Alarm;
use super::dirty_pages::{DirtyPages, Mtimes};
use super::ids::VersionDirectory;
use super::notifier::log_failure;
use super::state::MountState;
use crate::{Error, Escaped, Handle, NamedVersion, Result, Timestamp, VersionKind};

pub(super) struct Coherence {
    mount: Arc<MountState>,
    dirty_pages: Arc<DirtyPages>,
    /// Rung when a deletion may have changed what the retention rules call for.
    retention: Arc<Alarm>,
    versions_changed: Mutex<Timestamp>,
}

impl Coherence {
    pub(super) fn new(mount: Arc<MountState>, dirty_pages: Arc<DirtyPages>, retention: Arc<Alarm>) -> Self {
        Self { versions_changed: Mutex::new(mount.fs.now()), mount, dirty_pages, retention }
    }

    /// When a version was last created, renamed or deleted: the mtime of `.snapshots` and `.branches`.
    pub(super) fn versions_changed(&self) -> Timestamp {
        *self.versions_changed.lock()
    }

    pub(super) fn note_versions_changed(&self, kind: VersionKind) {
        *self.versions_changed.lock() = self.mount.fs.now();
        self.mount.notifier.expire_attributes(VersionDirectory(kind).node());
    }

    /// Takes a snapshot of `source`, or clones it.
    pub(super) fn derive(
        &self,
        source: Handle,
        kind: VersionKind,
        name: Option<&[u8]>,
        mtimes: Mtimes,
    ) -> Result<NamedVersion> {
        self.mount.health.check()?;
        self.dirty_pages.flush(|version| version == source, mtimes)?;
        self.dirty_pages.report_lost_writes(|version| version == source)?;
        let version = match kind {
            VersionKind::Snapshot => self.mount.fs.snapshot(source, name)?,
            VersionKind::Branch => self.mount.fs.branch(source, name.unwrap_or_default())?,
        };
        self.note_versions_changed(kind);
        Ok(version)
    }

    pub(super) fn delete(&self, handle: Handle) -> Result<()> {
        let version = self.mount.fs.version(handle)?;
        if handle == self.mount.ids.mounted {
            let cause = format!("{} is the mounted version, so it is busy", Escaped(&version.name));
            return Err(Error::new(libc::EBUSY, cause));
        }
        self.mount.fs.delete_version(handle)?;
        self.drop_version(&version);
        Ok(())
    }

    pub(super) fn drop_version(&self, version: &NamedVersion) {
        log_failure(self.mount.notifier.invalidate([(VersionDirectory(version.kind).node(), &version.name[..])], []));
        self.drop_version_contents(version);
    }

    /// Keeps files that are open in a deleted version from being served out of the cache.
    pub(super) fn drop_version_contents(&self, version: &NamedVersion) {
        self.note_versions_changed(version.kind);
        self.retention.ring();
        log_failure(self.mount.notifier.invalidate([], self.mount.nodes.cached_in(version.handle)));
    }

    pub(super) fn apply_retention(&self) -> Result<()> {
        self.dirty_pages
            .flush(|branch| self.mount.fs.retention(branch).is_ok_and(|rules| !rules.is_empty()), Mtimes::Owed)?;
        let retained = self.mount.fs.apply_retention()?;
        if !retained.taken.is_empty() {
            self.note_versions_changed(VersionKind::Snapshot);
        }
        retained.deleted.iter().for_each(|version| self.drop_version(version));
        Ok(())
    }
}
