//! Fills packs, and uploads them on other threads.
//!
//! The same input always gives the same packs. That is how a push resumes: it starts again from the beginning, and
//! skips each pack that an earlier attempt stored with the same digest.

use std::collections::{HashSet, VecDeque};
use std::mem;
use std::thread::{Scope, ScopedJoinHandle};

use xxhash_rust::xxh3::xxh3_128;

use super::{Address, Gaps, PACK_BYTES, PackId, PackReader, PushId, format};
use crate::{Error, Result, Store, threads};

/// The unit of compression. A reader fetches whole chunks.
const DATA_CHUNK_BYTES: u32 = 64 << 10;
/// Each node is a chunk, and a reader needs the index of a pack's chunks before it can read any.
const NODES_PER_PACK: usize = 1024;

/// Data and nodes go into packs of their own, so that all metadata can be read without the data between it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Series {
    Data,
    Nodes,
}

struct OpenPack {
    id: PackId,
    bytes: Vec<u8>,
    /// Where each chunk starts.
    starts: Vec<u32>,
}

pub(crate) struct PackWriter<'scope, 'env> {
    store: &'env Store,
    scope: &'scope Scope<'scope, 'env>,
    /// The packs that earlier attempts have stored.
    present: &'env HashSet<PackId>,
    open: [OpenPack; 2],
    uploads: VecDeque<ScopedJoinHandle<'scope, Result<u64>>>,
    uploaded_bytes: u64,
}

impl<'scope, 'env> PackWriter<'scope, 'env> {
    pub(crate) fn new(
        store: &'env Store,
        scope: &'scope Scope<'scope, 'env>,
        push: PushId,
        present: &'env HashSet<PackId>,
    ) -> Self {
        let open = [0, 1].map(|number| OpenPack { id: PackId { push, number }, bytes: Vec::new(), starts: Vec::new() });
        Self { store, scope, present, open, uploads: VecDeque::new(), uploaded_bytes: 0 }
    }

    /// Adds bytes to a pack. They start a new chunk if the open one has `full_at_bytes` already.
    pub(crate) fn add(&mut self, series: Series, bytes: &[u8], full_at_bytes: u32) -> Result<Address> {
        debug_assert!(!bytes.is_empty() && bytes.len() <= PACK_BYTES as usize);
        let pack = &self.open[series as usize];
        let is_full = series == Series::Nodes && pack.starts.len() == NODES_PER_PACK;
        if is_full || pack.bytes.len() + bytes.len() > PACK_BYTES as usize {
            self.close(series)?;
        }
        let pack = &mut self.open[series as usize];
        let address = Address { pack: pack.id, offset: pack.bytes.len() as u32, length: bytes.len() as u32 };
        if pack.starts.last().is_none_or(|start| address.offset - start >= full_at_bytes) {
            pack.starts.push(address.offset);
        }
        while let Some(next) = pack.starts.last().map(|start| start + DATA_CHUNK_BYTES).filter(|&at| at < address.end())
        {
            pack.starts.push(next);
        }
        pack.bytes.extend_from_slice(bytes);
        Ok(address)
    }

    /// Starts to upload the open pack of a series.
    pub(crate) fn close(&mut self, series: Series) -> Result<()> {
        let pack = &mut self.open[series as usize];
        if pack.bytes.is_empty() {
            return Ok(());
        }
        let id = PackId { number: pack.id.number + 2, ..pack.id };
        let pack = mem::replace(pack, OpenPack { id, bytes: Vec::new(), starts: Vec::new() });
        self.wait_until(threads::PACKS - 1)?;
        let (store, is_present) = (self.store, self.present.contains(&pack.id));
        self.uploads.push_back(self.scope.spawn(move || upload(store, pack, is_present)));
        Ok(())
    }

    /// Waits for every closed pack, and returns how many bytes have been uploaded in all.
    pub(crate) fn wait(&mut self) -> Result<u64> {
        self.wait_until(0).map(|()| self.uploaded_bytes)
    }

    fn wait_until(&mut self, in_flight: usize) -> Result<()> {
        while self.uploads.len() > in_flight
            && let Some(oldest) = self.uploads.pop_front()
        {
            self.uploaded_bytes += threads::join(oldest)?;
        }
        Ok(())
    }
}

/// Returns the bytes that it uploaded.
fn upload(store: &Store, pack: OpenPack, is_present: bool) -> Result<u64> {
    let (id, digest) = (pack.id, xxh3_128(&pack.bytes).to_le_bytes());
    if !is_present {
        let ends = pack.starts.iter().skip(1).map(|&end| end as usize).chain([pack.bytes.len()]);
        let chunks = pack.starts.iter().zip(ends).map(|(&start, end)| (start, &pack.bytes[start as usize..end]));
        let object = format::encode(&store.key, id, digest, chunks)?;
        drop(pack);
        let object_bytes = object.len() as u64;
        if store.objects.create(&id.to_string(), object)? {
            return Ok(object_bytes);
        }
    }
    match PackReader::new(store, Gaps::Narrow).digest(id) {
        Ok(stored) if stored == digest => Ok(0),
        Err(error) if !error.is_damage() => Err(error),
        _ => Err(Error::Overtaken("an unfinished push of this snapshot has stored other data")),
    }
}
