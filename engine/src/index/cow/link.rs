//! How a parent refers to a child: by a pointer to the device, or to a *pending* node in memory that no checkpoint has
//! written.
//!
//! The versions, readers and checkpoint that see a pending node share it through its `Arc`. A version may change the
//! node in place exactly when it has the only `Arc`, and otherwise copies it.
//!
//! A checkpoint gives a pending node a *home* on the device and then drops its contents. That frees the memory without
//! touching any of the parents that link to it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

use super::pointer::Pointer;
use crate::Result;
use crate::index::Buffered;

/// What a link leads to. A node has links of its own, so links are generic over it.
pub(super) trait Contents: Clone {
    /// Its size in memory, and at most the space that writing it will take.
    fn cost(&self) -> Buffered;
}

/// Adds up what a set of pending nodes costs.
#[derive(Default)]
pub(super) struct Meter {
    memory_bytes: AtomicUsize,
    device_bytes: AtomicUsize,
}

impl Meter {
    pub(super) fn add_to(&self, total: &mut Buffered) {
        total.memory_bytes += self.memory_bytes.load(Ordering::Relaxed);
        total.device_bytes += self.device_bytes.load(Ordering::Relaxed) as u64;
    }
}

/// One node's share of a [`Meter`].
struct Charge {
    meter: Arc<Meter>,
    memory_bytes: usize,
    device_bytes: usize,
}

impl Charge {
    fn cover<N: Contents>(&mut self, node: &N) {
        let cost = node.cost();
        self.set(cost.memory_bytes + size_of::<Pending<N>>(), cost.device_bytes as usize);
    }

    fn set(&mut self, memory_bytes: usize, device_bytes: usize) {
        for (total, share, new) in [
            (&self.meter.memory_bytes, &mut self.memory_bytes, memory_bytes),
            (&self.meter.device_bytes, &mut self.device_bytes, device_bytes),
        ] {
            if *share != new {
                total.fetch_add(new.wrapping_sub(*share), Ordering::Relaxed);
                *share = new;
            }
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0, 0);
    }
}

/// A node that was made in memory. It has its contents, a home, or both.
pub(super) struct Pending<N> {
    contents: RwLock<Option<(Arc<N>, Charge)>>,
    home: OnceLock<Pointer>,
}

impl<N> Pending<N> {
    pub(super) fn home(&self) -> Option<&Pointer> {
        self.home.get()
    }

    pub(super) fn set_home(&self, home: Pointer) -> &Pointer {
        self.home.get_or_init(|| home)
    }

    /// Lets go of the contents, once they can be read from the home.
    pub(super) fn evict(&self) {
        let _contents = self.contents.write().take();
    }
}

#[derive(Clone)]
pub(super) enum LinkTo<N> {
    Stored(Pointer),
    Pending(Arc<Pending<N>>),
}

/// Where a node's contents are now.
pub(super) enum Location<'a, N> {
    Memory(Arc<N>),
    Device(&'a Pointer),
}

impl<N: Contents> LinkTo<N> {
    pub(super) fn new(node: N, meter: &Arc<Meter>) -> Self {
        let mut charge = Charge { meter: Arc::clone(meter), memory_bytes: 0, device_bytes: 0 };
        charge.cover(&node);
        Self::Pending(Arc::new(Pending {
            contents: RwLock::new(Some((Arc::new(node), charge))),
            home: OnceLock::new(),
        }))
    }

    pub(super) fn locate(&self) -> Location<'_, N> {
        match self {
            Self::Stored(pointer) => Location::Device(pointer),
            Self::Pending(pending) => match &*pending.contents.read() {
                Some((node, _)) => Location::Memory(Arc::clone(node)),
                // Eviction follows the home, so this never waits.
                None => Location::Device(pending.home.wait()),
            },
        }
    }

    /// Changes the node: in place if this link owns it, and otherwise in a copy that it then owns.
    pub(super) fn edit<T>(
        &mut self,
        follow: impl Fn(&Self) -> Result<Arc<N>>,
        meter: &Arc<Meter>,
        change: impl FnOnce(&mut N) -> Result<T>,
    ) -> Result<T> {
        loop {
            if let Self::Pending(pending) = self
                && let Some(Pending { contents, home }) = Arc::get_mut(pending)
                && home.get().is_none()
                && let Some((node, charge)) = contents.get_mut()
            {
                let node = Arc::make_mut(node);
                let outcome = change(node);
                charge.cover(&*node);
                return outcome;
            }
            *self = Self::new(Arc::unwrap_or_clone(follow(self)?), meter);
        }
    }
}
