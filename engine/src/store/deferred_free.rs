//! Deferred frees, by epochs: blocks that nothing refers to any more, but that a reader may be about to read.
//!
//! A reader enters the current epoch, and stays in it for as long as it has the [`EpochGuard`]. Deferring some blocks
//! ends that epoch and starts the next. They are freed once that epoch and all before it have no readers.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use crate::types::Extent;

/// A reader in an epoch. While it exists, no block that was in use when it was made is reused.
#[derive(Clone, Default)]
pub(crate) struct EpochGuard(Arc<()>);

#[derive(Default)]
pub(super) struct DeferredFree {
    current: RwLock<EpochGuard>,
    ended: Mutex<VecDeque<(EpochGuard, Vec<Extent>)>>,
}

impl DeferredFree {
    pub(super) fn enter_epoch(&self) -> EpochGuard {
        self.current.read().clone()
    }

    pub(super) fn defer(&self, extents: Vec<Extent>) {
        if !extents.is_empty() {
            let mut ended = self.ended.lock();
            ended.push_back((mem::take(&mut *self.current.write()), extents));
        }
    }

    /// Calls `free` with the blocks that no reader can reach. The lock is kept meanwhile, so `is_empty` is never true
    /// early.
    pub(super) fn drain(&self, mut free: impl FnMut(Vec<Extent>)) {
        let mut ended = self.ended.lock();
        while let Some((_, extents)) = ended.pop_front_if(|(epoch, _)| Arc::get_mut(&mut epoch.0).is_some()) {
            free(extents);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ended.lock().is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::BlockAddr;

    #[test]
    fn blocks_wait_for_older_readers_only() {
        let deferred_free = DeferredFree::default();
        let mut freed = Vec::new();
        let older = deferred_free.enter_epoch();
        deferred_free.defer(vec![Extent::block(BlockAddr(1))]);
        deferred_free.defer(vec![Extent::block(BlockAddr(2))]);
        let _newer = deferred_free.enter_epoch();
        deferred_free.drain(|extents| freed.extend(extents));
        assert!(freed.is_empty());
        drop(older);
        deferred_free.drain(|extents| freed.extend(extents));
        assert_eq!(freed.len(), 2);
    }
}
