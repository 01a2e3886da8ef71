//! Blocks that nothing refers to any more, but that a reader may still be on its way to.
//!
//! A reader pins the current era. Putting blocks in limbo ends that era, and they leave once it and every era before
//! it have no pins.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use crate::types::Extent;

/// While this exists, no block that was in use when it was made is reused.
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

    /// Passes on what no reader can reach. It has all been passed on before `is_empty` says so.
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
