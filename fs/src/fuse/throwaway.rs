//! Ties a throwaway branch to the client that asked for it.

use std::sync::Arc;

use super::coherence::Coherence;
use super::state::MountState;
use super::tasks::Tasks;
use crate::{Escaped, NamedVersion};

/// Deletes a branch when it is dropped, unless the branch has been renamed or deleted meanwhile.
pub(super) struct Lease {
    pub(super) branch: NamedVersion,
    pub(super) mount: Arc<MountState>,
    pub(super) coherence: Arc<Coherence>,
    pub(super) tasks: Arc<Tasks>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (branch, mount, coherence) = (self.branch.clone(), self.mount.clone(), self.coherence.clone());
        // This may run on a request thread, and a deletion waits for requests.
        self.tasks.spawn("throwaway", move || {
            if mount.fs.version(branch.handle).is_ok_and(|now| now.name == branch.name)
                && let Err(error) = coherence.delete(branch.handle)
            {
                log::info!("the branch {} stays until the next mount: {error}", Escaped(&branch.name));
            }
        });
    }
}
