//! Frees an unlinked file once the kernel has forgotten it.
//!
//! `rm` does not wait for the FORGET of one file, but it does wait for the request that follows. So the removal of a
//! small orphan is deferred until that request has been answered, and runs while `rm` wakes up.

use std::sync::Arc;

use fuser::INodeNo;
use parking_lot::Mutex;

use super::state::MountState;
use crate::NodeId;

/// 64 KiB, in the units of `st_blocks`.
const SMALL_ORPHAN_SECTORS: u64 = 128;

pub(super) struct Orphans {
    mount: Arc<MountState>,
    deferred: Mutex<Option<NodeId>>,
}

impl Orphans {
    pub(super) fn new(mount: Arc<MountState>) -> Self {
        Self { mount, deferred: Mutex::default() }
    }

    pub(super) fn forget(&self, id: INodeNo, lookups: u64) {
        let (node, fs) = (NodeId(id.0), &self.mount.fs);
        if self.mount.nodes.forget(node, lookups) && fs.needs_cleanup(node) {
            // A large file is removed at once, since the next request may need its space. Only one is ever deferred.
            let is_small = fs.attributes(node).is_ok_and(|file| file.blocks <= SMALL_ORPHAN_SECTORS);
            let due = if is_small { self.deferred.lock().replace(node) } else { Some(node) };
            self.remove(due);
        }
    }

    pub(super) fn has_deferred(&self) -> bool {
        self.deferred.lock().is_some()
    }

    pub(super) fn remove_deferred(&self) {
        let orphan = self.deferred.lock().take();
        self.remove(orphan);
    }

    fn remove(&self, orphan: Option<NodeId>) {
        if let Some(orphan) = orphan {
            let mount = self.mount.clone();
            self.mount.version_locks.write(orphan.handle(), move || remove_now(&mount, orphan));
        }
    }
}

/// Does nothing for a file that has a name.
pub(super) fn remove_now(mount: &MountState, orphan: NodeId) {
    if !mount.health.has_failed()
        && !mount.is_paused()
        && let Err(error) = mount.fs.forget(orphan)
    {
        log::warn!("the space of a deleted file returns only at the next mount: {error}");
    }
}
