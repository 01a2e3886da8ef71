//! Brings in the writes that have returned to their callers but are still in the kernel's page cache.

use std::sync::Arc;

use super::state::MountState;
use crate::{Error, Handle, NodeId, Result, SetAttributes};

/// Flushing a file's pages does not bring its mtime.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mtimes {
    /// The client has called `syncfs`, which makes the kernel send them.
    Sent,
    /// Files that have had data since their last mtime get the present time.
    Owed,
}

pub(super) struct DirtyPages {
    mount: Arc<MountState>,
}

impl DirtyPages {
    pub(super) fn new(mount: Arc<MountState>) -> Self {
        Self { mount }
    }

    /// Stores every write that has returned, in the versions that are `wanted`. It must run as a task.
    pub(super) fn flush(&self, wanted: impl Fn(Handle) -> bool, mtimes: Mtimes) -> Result<()> {
        let mount = &self.mount;
        let mut writers = mount.nodes.writers();
        writers.retain(|node| wanted(node.handle()));
        if !writers.is_empty() {
            mount.notifier.invalidate([], writers.iter().copied())?;
        }
        for node in writers {
            if mtimes == Mtimes::Owed
                && let Ok(_locked) = mount.lock(mount.ids.kernel_id(node), None)
                && mount.nodes.with_writer(node, |writer| std::mem::take(&mut writer.owes_mtime)) == Some(true)
            {
                let stamp = SetAttributes { mtime: Some(mount.fs.now()), ..Default::default() };
                match mount.fs.set_attributes(node, &stamp) {
                    Err(error) if error.errno() != libc::ESTALE => return Err(error),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Stores every write to one file that has returned. It must run as a task.
    pub(super) fn flush_file(&self, node: NodeId) -> Result<()> {
        self.mount.notifier.invalidate([], [node])
    }

    /// Fails once for each open file that has lost a delayed write, so that no command claims to have saved it.
    pub(super) fn report_lost_writes(&self, wanted: impl Fn(Handle) -> bool) -> Result<()> {
        let nodes = &self.mount.nodes;
        let writers = nodes.writers().into_iter().filter(|node| wanted(node.handle()));
        let failures: Vec<_> = writers.filter_map(|node| nodes.with_writer(node, |it| it.failure.take())?).collect();
        failures.first().map_or(Ok(()), |cause| {
            Err(Error::new(cause.errno(), format!("data written to an open file could not be stored: {cause}")))
        })
    }
}
