//! A copy-on-write overlay in memory, on which a repair can be tried without changing the image.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use stratafs_engine::BLOCK_BYTES;
use stratafs_engine::device::Device;

pub(crate) struct Overlay {
    base: Arc<dyn Device>,
    /// The blocks that were written, by their offset in bytes.
    written: Mutex<BTreeMap<u64, Box<[u8]>>>,
    limit_blocks: usize,
    overflowed: AtomicBool,
}

impl Overlay {
    /// Writes fail once more than `limit_bytes` of distinct blocks have been written.
    pub(crate) fn new(base: Arc<dyn Device>, limit_bytes: usize) -> Self {
        Self { base, written: Mutex::default(), limit_blocks: limit_bytes / BLOCK_BYTES, overflowed: false.into() }
    }

    /// Whether a write has failed because of the limit.
    pub(crate) fn overflowed(&self) -> bool {
        self.overflowed.load(Ordering::Relaxed)
    }

    fn written(&self) -> MutexGuard<'_, BTreeMap<u64, Box<[u8]>>> {
        self.written.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Device for Overlay {
    fn size_bytes(&self) -> u64 {
        self.base.size_bytes()
    }

    fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        let written = self.written();
        // A block that was overwritten is not read from the base, where it may be a bad sector.
        let mut from_base = Vec::new();
        for (start, buffer) in requests {
            let (mut offset, mut rest) = (*start, &mut **buffer);
            for (&at, block) in written.range(offset..offset.saturating_add(rest.len() as u64)) {
                let (before, from_block) = rest.split_at_mut((at - offset) as usize);
                from_base.extend((!before.is_empty()).then_some((offset, before)));
                let target;
                (target, rest) = from_block.split_at_mut(BLOCK_BYTES);
                target.copy_from_slice(block);
                offset = at + BLOCK_BYTES as u64;
            }
            from_base.extend((!rest.is_empty()).then_some((offset, rest)));
        }
        if from_base.is_empty() { Ok(()) } else { self.base.read(&mut from_base) }
    }

    fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()> {
        let mut written = self.written();
        for &(offset, buffer) in requests {
            written.extend((offset..).step_by(BLOCK_BYTES).zip(buffer.chunks(BLOCK_BYTES).map(Box::from)));
            if written.len() > self.limit_blocks {
                self.overflowed.store(true, Ordering::Relaxed);
                return Err(io::ErrorKind::OutOfMemory.into());
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        self.written().extract_if(offset..offset.saturating_add(length_bytes), |_, _| true).for_each(drop);
        Ok(())
    }

    fn grow(&self, _size_bytes: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn backend(&self) -> String {
        format!("memory over {}", self.base.backend())
    }
}

#[cfg(test)]
mod tests {
    use stratafs_engine::device::MemoryDevice;

    use super::*;

    const BLOCKS: usize = 24;

    fn read(device: &dyn Device, first: usize, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count * BLOCK_BYTES];
        device.read(&mut [((first * BLOCK_BYTES) as u64, &mut bytes)]).unwrap();
        bytes
    }

    #[test]
    fn it_reads_like_a_copy_and_leaves_its_base_alone() {
        let (mut rng, base) = (fastrand::Rng::with_seed(1), Arc::new(MemoryDevice::new(1 << 20)));
        let original: Vec<u8> = (0..BLOCKS * BLOCK_BYTES).map(|_| rng.u8(..)).collect();
        base.write(&[(0, &original)]).unwrap();
        let (overlay, copy) = (Overlay::new(base.clone(), 1 << 20), (*base).clone());
        for fill in 0..10 {
            let (offset, bytes) = ((rng.usize(..BLOCKS - 2) * BLOCK_BYTES) as u64, vec![fill; 2 * BLOCK_BYTES]);
            [&overlay as &dyn Device, &copy].iter().for_each(|device| device.write(&[(offset, &bytes)]).unwrap());
            for first in 0..BLOCKS {
                let count = rng.usize(1..=BLOCKS - first);
                assert!(read(&overlay, first, count) == read(&copy, first, count));
            }
        }
        assert!(read(&*base, 0, BLOCKS) == original);
    }

    #[test]
    fn writes_past_the_limit_fail() {
        let overlay = Overlay::new(Arc::new(MemoryDevice::new(1 << 20)), BLOCK_BYTES);
        (0..2).for_each(|_| overlay.write(&[(0, &[1; BLOCK_BYTES])]).unwrap());
        assert!(!overlay.overflowed());
        assert!(overlay.write(&[(4096, &[1; BLOCK_BYTES])]).is_err() && overlay.overflowed());
    }
}
