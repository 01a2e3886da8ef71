//! The write-ahead log.
//!
//! Each commit appends one [`Record`] to a buffer in memory. A sync *seals* the buffered records into a *group*, writes
//! it to a ring of blocks, and flushes the device once, however many commits and callers are waiting.
//!
//! A checkpoint also seals a group, and notes the position after it. When the checkpoint is durable, the ring before
//! that position is free. Groups there that no sync asked for are never written at all.

mod group;
mod record;
mod replay;

use std::collections::VecDeque;
use std::mem;

use parking_lot::Mutex;

use group::{Ring, group_blocks};
pub(crate) use record::{Record, SpaceChange, digest};
pub(crate) use replay::{Recovery, recover};

use crate::Result;
use crate::device::AlignedBuf;
use crate::store::{Disk, LogStart, PROVISION_BLOCKS, Superblock};
use crate::types::Extent;

/// Writes a batch of requests.
type Submit<'a> = &'a dyn Fn(&[(u64, &[u8])]) -> Result<()>;

pub(crate) struct Log {
    ring: Ring,
    tail: Mutex<Tail>,
    /// Its lock admits one sync at a time.
    head: Mutex<Head>,
}

/// The positions that the device has reached.
struct Head {
    flushed: u64,
    provisioned: u64,
}

/// All positions count blocks, and only grow.
#[derive(Default)]
struct Tail {
    /// Where replay would start: the position that the last durable checkpoint noted.
    start: u64,
    /// The position of the next group.
    end: u64,
    /// Records that are in no group yet.
    open: Vec<u8>,
    /// Groups not yet written, with their positions.
    sealed: VecDeque<(u64, Vec<u8>)>,
}

impl Tail {
    fn seal(&mut self) -> u64 {
        if !self.open.is_empty() {
            let position = self.end;
            self.end += group_blocks(self.open.len());
            self.sealed.push_back((position, mem::take(&mut self.open)));
        }
        self.end
    }

    /// Where the log would end if everything were sealed.
    fn sealed_end(&self) -> u64 {
        self.end + group_blocks(self.open.len())
    }
}

/// Whether syncs come often enough to be worth provisioning the blocks that the next will write.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Syncs {
    Rare,
    Frequent,
}

/// Whether a record can be appended.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Fit {
    Now,
    AfterCheckpoint,
    /// It is too large, and a checkpoint must take its place.
    Never,
}

impl Log {
    /// An empty log, which starts where `superblock` says.
    pub(crate) fn new(superblock: &Superblock) -> Self {
        let LogStart { position, .. } = superblock.log;
        let tail = Tail { start: position, end: position, ..Tail::default() };
        let head = Head { flushed: position, provisioned: position };
        Self { ring: Ring::of(superblock), tail: Mutex::new(tail), head: Mutex::new(head) }
    }

    pub(crate) fn fit(&self, record_bytes: usize) -> Fit {
        let tail = self.tail.lock();
        if group_blocks(record_bytes) > self.ring.blocks() / 2 {
            Fit::Never
        } else if tail.sealed_end() + group_blocks(record_bytes) - tail.start > self.ring.blocks() {
            Fit::AfterCheckpoint
        } else {
            Fit::Now
        }
    }

    /// Appends a record that [fits](Self::fit). That check allows for a group of its own, so a sync may come in
    /// between.
    pub(crate) fn append(&self, record: &Record) {
        let mut tail = self.tail.lock();
        record.encode(&mut tail.open);
        debug_assert!(tail.sealed_end() - tail.start <= self.ring.blocks(), "the log would overwrite its own start");
    }

    pub(crate) fn is_half_full(&self) -> bool {
        let tail = self.tail.lock();
        tail.sealed_end() - tail.start >= self.ring.blocks() / 2
    }

    /// Seals the buffered records, and returns the position that separates them from all later ones.
    pub(crate) fn seal(&self) -> u64 {
        self.tail.lock().seal()
    }

    /// Frees the ring before `boundary`, once a checkpoint of all records before it is durable.
    pub(crate) fn truncate(&self, boundary: u64) {
        let mut tail = self.tail.lock();
        debug_assert!((tail.start..=tail.end).contains(&boundary));
        tail.start = boundary;
        tail.sealed.retain(|&(position, _)| position >= boundary);
    }

    /// Makes every record appended so far durable, with one flush that concurrent callers share.
    ///
    /// `submit` also writes the data that the records refer to.
    pub(crate) fn sync(&self, disk: &Disk, pace: Syncs, submit: Submit<'_>) -> Result<()> {
        let wanted = {
            let tail = self.tail.lock();
            tail.end + u64::from(!tail.open.is_empty())
        };
        let mut head = self.head.lock();
        disk.check_writable()?;
        let (end, groups) = {
            let mut tail = self.tail.lock();
            if wanted <= tail.start.max(head.flushed) {
                return Ok(());
            }
            (tail.seal(), mem::take(&mut tail.sealed))
        };
        let flushed = head.flushed;
        let encode = |(position, payload): (u64, Vec<u8>)| (position, self.ring.encode(position, flushed, &payload));
        let groups: Vec<(u64, AlignedBuf)> = groups.into_iter().map(encode).collect();
        let requests = groups.iter().flat_map(|(position, blocks)| self.ring.requests(*position, blocks));
        submit(&requests.collect::<Vec<_>>())?;
        disk.flush()?;
        debug_assert!(head.flushed <= end);
        head.flushed = end;
        if pace == Syncs::Frequent && end >= head.provisioned {
            head.provisioned = self.provision(disk, end);
        }
        Ok(())
    }

    /// Provisions the unwritten blocks from `position` on, and returns where they end.
    fn provision(&self, disk: &Disk, position: u64) -> u64 {
        let (slot, free_end) = (position % self.ring.blocks(), self.tail.lock().start + self.ring.blocks());
        let blocks = PROVISION_BLOCKS.min(self.ring.blocks() - slot).min(free_end - position);
        disk.provision(Extent { start: self.ring.extent.start.plus(slot), blocks });
        position + blocks
    }

    /// Discards the ring, if a checkpoint has covered all that was written to it.
    pub(crate) fn trim(&self, disk: &Disk) {
        let head = self.head.lock();
        if head.flushed <= self.tail.lock().start {
            disk.discard(self.ring.extent);
        }
    }
}
