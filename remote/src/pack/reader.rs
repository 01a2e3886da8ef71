//! Reads ranges of packs: many at a time, in few requests, side by side.
//!
//! Pruning may rewrite a pack at any moment. A read with the old index then fails its checksums, and is repeated with
//! the new one.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use super::format::{self, Digest, Index, MAX_OBJECT_BYTES};
use super::{Address, PackId, Ranges};
use crate::error::Fault;
use crate::objects::Part;
use crate::{Result, Store, threads};

/// Longer reads are split, so that they run side by side.
const REQUEST_BYTES: u32 = 2 << 20;
const CACHE_BYTES: usize = 48 << 20;
/// Compaction keeps a gap that is shorter than this, since each chunk costs a tag and an entry in the index.
const KEPT_GAP_BYTES: u32 = 64;
/// A pack is rewritten when more than one part in this many is unused.
const WASTE_DIVISOR: u64 = 10;

/// How many unwanted bytes a reader takes to save a request.
#[derive(Clone, Copy)]
pub(crate) enum Gaps {
    /// For a difference between snapshots, whose cost should follow its size.
    Narrow = 2 << 10,
    /// For a whole snapshot, where the number of requests matters more.
    Wide = 32 << 10,
}

struct OpenPack {
    index: Index,
    /// The start of the object, which came with the index. A small pack needs no other request.
    head: Vec<u8>,
}

pub(crate) struct PackReader<'a> {
    store: &'a Store,
    gap_bytes: u32,
    cache: HashMap<PackId, OpenPack>,
    cached_bytes: usize,
    fetched_bytes: AtomicU64,
}

impl<'a> PackReader<'a> {
    pub(crate) fn new(store: &'a Store, gaps: Gaps) -> Self {
        Self { store, gap_bytes: gaps as u32, cache: HashMap::new(), cached_bytes: 0, fetched_bytes: 0.into() }
    }

    pub(crate) fn fetched_bytes(&self) -> u64 {
        self.fetched_bytes.load(Ordering::Relaxed)
    }

    fn fetch(&self, id: PackId, range: Range<u64>) -> Result<Part> {
        let part = self.store.objects.read(&id.to_string(), range)?.ok_or_else(|| Fault::Missing.of(id))?;
        self.fetched_bytes.fetch_add(part.bytes.len() as u64, Ordering::Relaxed);
        Ok(part)
    }

    /// Reads the index, with at least `wanted_bytes` of the object. All that it keeps comes from one request.
    fn open(&self, id: PackId, wanted_bytes: u64) -> Result<OpenPack> {
        let Part { bytes: head, object_bytes } = self.fetch(id, 0..wanted_bytes)?;
        let head_bytes = Index::head_bytes(id, &head)? as u64;
        if head_bytes > wanted_bytes {
            return self.open(id, head_bytes.next_power_of_two());
        }
        Ok(OpenPack { index: Index::decode(&self.store.key, id, &head, object_bytes)?, head })
    }

    pub(super) fn digest(&self, id: PackId) -> Result<Digest> {
        Ok(self.open(id, self.gap_bytes.into())?.index.digest)
    }

    /// The bytes at each address. The caller bounds their sum.
    pub(crate) fn read(&mut self, addresses: &[Address]) -> Result<Vec<Vec<u8>>> {
        let mut sorted: Vec<(Address, usize)> = addresses.iter().copied().zip(0..).collect();
        sorted.sort_unstable();
        let by_pack: Vec<_> = sorted.chunk_by(|a, b| a.0.pack == b.0.pack).collect();
        let mut results = vec![Vec::new(); addresses.len()];
        // So many indexes fit in memory.
        for group in by_pack.chunks(16 * threads::REQUESTS) {
            self.cache_indexes(group.iter().map(|wanted| wanted[0].0.pack))?;
            let mut requests = Vec::new();
            for wanted in group {
                let pack = &self.cache[&wanted[0].0.pack];
                requests.extend(self.split(&pack.index, wanted)?.into_iter().map(|wanted| (pack, wanted)));
            }
            let answers = threads::map(&requests, threads::REQUESTS, |(pack, wanted)| self.read_current(pack, wanted))?;
            for (&(_, position), bytes) in group.iter().copied().flatten().zip(answers.into_iter().flatten()) {
                results[position] = bytes;
            }
        }
        Ok(results)
    }

    fn cache_indexes(&mut self, ids: impl Iterator<Item = PackId>) -> Result<()> {
        if self.cached_bytes > CACHE_BYTES {
            (self.cache, self.cached_bytes) = Default::default();
        }
        let missing: Vec<_> = ids.filter(|id| !self.cache.contains_key(id)).collect();
        for pack in threads::map(&missing, threads::REQUESTS, |&id| self.open(id, self.gap_bytes.into()))? {
            self.cached_bytes += size_of::<OpenPack>() + pack.head.len() + size_of_val(&pack.index.chunks[..]);
            self.cache.insert(pack.index.id, pack);
        }
        Ok(())
    }

    /// Cuts the sorted addresses of one pack into runs, each of which is read with one request.
    fn split<'w>(&self, index: &Index, wanted: &'w [(Address, usize)]) -> Result<Vec<&'w [(Address, usize)]>> {
        let (mut runs, mut first, mut span) = (Vec::new(), 0, 0..0);
        for (position, (address, _)) in wanted.iter().enumerate() {
            let stored = stored_range(index, *address)?;
            if position == 0 || stored.start > span.end + self.gap_bytes || stored.start - span.start >= REQUEST_BYTES {
                runs.extend((position > 0).then(|| &wanted[first..position]));
                (first, span) = (position, stored.clone());
            }
            span.end = span.end.max(stored.end);
        }
        runs.push(&wanted[first..]);
        Ok(runs)
    }

    fn read_current(&self, pack: &OpenPack, wanted: &[(Address, usize)]) -> Result<Vec<Vec<u8>>> {
        match self.read_run(pack, wanted) {
            Err(error) if error.is_damage() => {
                let current = self.open(pack.index.id, self.gap_bytes.into())?;
                if current.index.salt == pack.index.salt {
                    return Err(error);
                }
                // The whole object has an index and chunks that belong together, however often it is rewritten.
                self.read_run(&current, wanted).or_else(|_| self.read_run(&self.open_whole(pack.index.id)?, wanted))
            }
            outcome => outcome,
        }
    }

    fn read_run(&self, OpenPack { index, head }: &OpenPack, wanted: &[(Address, usize)]) -> Result<Vec<Vec<u8>>> {
        let mut span = stored_range(index, wanted[0].0)?;
        for (address, _) in wanted {
            span.end = span.end.max(stored_range(index, *address)?.end);
        }
        let fetched;
        let bytes = match head.get(span.start as usize..span.end as usize) {
            Some(bytes) => bytes,
            None => {
                fetched = self.fetch(index.id, span.start.into()..span.end.into())?.bytes;
                &fetched
            }
        };
        let (mut zstd, mut last) = (format::decompressor()?, (usize::MAX, Vec::new()));
        let mut extract = |address: Address| {
            let mut result = Vec::with_capacity(address.length as usize);
            for number in index.locate(&address.range())? {
                if last.0 != number {
                    last = (number, index.open(number, bytes, span.start, &mut zstd)?);
                }
                let chunk = &index.chunks[number].range;
                let (start, end) = (address.offset.max(chunk.start), address.end().min(chunk.end));
                result.extend_from_slice(&last.1[(start - chunk.start) as usize..(end - chunk.start) as usize]);
            }
            Ok(result)
        };
        wanted.iter().map(|(address, _)| extract(*address)).collect()
    }

    fn open_whole(&self, id: PackId) -> Result<OpenPack> {
        self.open(id, MAX_OBJECT_BYTES)
    }

    /// Checks every byte of a pack. Returns the ranges that are sound, and the first fault if there is one.
    pub(crate) fn check(&self, id: PackId) -> Result<(Ranges, Result<()>)> {
        let OpenPack { index, head } = self.open_whole(id)?;
        let (mut zstd, mut sound, mut outcome) = (format::decompressor()?, Ranges::default(), Ok(()));
        for (number, chunk) in index.chunks.iter().enumerate() {
            let opened = index.open(number, &head, 0, &mut zstd);
            outcome = outcome.and(opened.map(|_| sound.insert(chunk.range.clone())));
        }
        Ok((sound, outcome))
    }

    /// The object of a pack with only the `live` ranges, unless that would save little.
    pub(crate) fn compacted(&self, id: PackId, live: &Ranges) -> Result<Option<Vec<u8>>> {
        let (mut total, mut unused) = (0, 0);
        for chunk in &self.open(id, self.gap_bytes.into())?.index.chunks {
            let kept: usize = kept_parts(live, &chunk.range).iter().map(|part| part.len()).sum();
            total += chunk.stored.len() as u64;
            unused += chunk.stored.len() as u64 * (chunk.range.len() - kept) as u64 / chunk.range.len() as u64;
        }
        if unused * WASTE_DIVISOR <= total {
            return Ok(None);
        }
        let OpenPack { index, head } = self.open_whole(id)?;
        let (mut zstd, mut chunks) = (format::decompressor()?, Vec::new());
        for (number, format::Chunk { range, .. }) in index.chunks.iter().enumerate() {
            let parts = kept_parts(live, range);
            let bytes = if parts.is_empty() { Vec::new() } else { index.open(number, &head, 0, &mut zstd)? };
            let slice = |part: &Range<u32>| &bytes[(part.start - range.start) as usize..][..part.len()];
            chunks.extend(parts.iter().map(|part| (part.start, slice(part).to_vec())));
        }
        let chunks = chunks.iter().map(|(offset, bytes)| (*offset, &bytes[..]));
        format::encode(&self.store.key, id, index.digest, chunks).map(Some)
    }
}

/// The bytes of the object that must be fetched to read an address.
fn stored_range(index: &Index, address: Address) -> Result<Range<u32>> {
    let chunks = index.locate(&address.range())?;
    Ok(index.chunks[chunks.start].stored.start..index.chunks[chunks.end - 1].stored.end)
}

fn kept_parts(live: &Ranges, chunk: &Range<u32>) -> Vec<Range<u32>> {
    let mut parts: Vec<Range<u32>> = Vec::new();
    for part in live.within(chunk.clone()) {
        match parts.last_mut() {
            Some(last) if part.start - last.end < KEPT_GAP_BYTES => last.end = part.end,
            _ => parts.push(part),
        }
    }
    parts
}
