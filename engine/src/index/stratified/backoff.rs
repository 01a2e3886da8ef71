//! Putting off a compaction whose last step found no space, or failed.

use crate::Error;

/// The most checkpoints that a failing compaction waits for.
const BACKOFF_LIMIT: u32 = 4096;

/// Why a compaction is passed over.
#[derive(Default)]
pub(super) struct Backoff {
    /// How many blocks were spare when its last step found no space. It waits until there are more, or for a
    /// checkpoint.
    pub(super) stalled_at: Option<u64>,
    /// How many more checkpoints it waits for, since its steps keep failing.
    pub(super) wait: u32,
    /// What `wait` will be after another failure. The first is retried at once.
    next_wait: u32,
}

impl Backoff {
    pub(super) fn note(&mut self, error: &Error, spare_blocks: u64) {
        match error {
            Error::NoSpace => self.stalled_at = Some(spare_blocks),
            _ => (self.wait, self.next_wait) = (self.next_wait, (4 * self.next_wait).clamp(4, BACKOFF_LIMIT)),
        }
    }

    pub(super) fn note_checkpoint(&mut self) {
        (self.stalled_at, self.wait) = (None, self.wait.saturating_sub(1));
    }
}
