//! Computes the disks that a power cut can leave.
//!
//! A [`History`] is an initial disk and the requests made since. A [`Moment`] moves along it, and tracks the disk as of
//! the last flush together with the unflushed requests. A cut applies a random subset of those, in any order, and
//! may tear each at sector boundaries. So one run of a workload can yield any crash state that it could have led to.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use stratafs_engine::BLOCK_BYTES;

use super::disk::{Block, Disk};

const SECTOR_BYTES: usize = 512;
const WHOLE_BLOCK: u8 = u8::MAX;

/// A request that changes a device.
#[derive(Clone)]
pub enum Event {
    /// Adjacent blocks were written.
    Write {
        /// The number of the first.
        start: u64,
        /// Their bytes.
        blocks: Vec<Arc<Block>>,
    },
    /// These blocks were discarded.
    Discard(Range<u64>),
    /// The device grew to this many bytes.
    Grow(u64),
    /// All earlier requests became durable.
    Flush,
    /// A flush failed. As on Linux, the writes that it lost stay lost even if a later flush succeeds.
    FailedFlush,
}

impl Event {
    pub(super) fn apply(&self, disk: &mut Disk) {
        match self {
            Self::Write { start, blocks } => {
                // A write that survives past the old end of a file lengthens it.
                disk.grow((start + blocks.len() as u64) * BLOCK_BYTES as u64);
                (*start..).zip(blocks).for_each(|(number, block)| disk.put(number, block.clone()));
            }
            Self::Discard(numbers) => disk.zero(numbers.clone()),
            Self::Grow(size_bytes) => disk.grow(*size_bytes),
            Self::Flush | Self::FailedFlush => {}
        }
    }

    /// Applies part of the request. For each block, `sectors` returns a mask of the sectors that reach the disk.
    fn apply_torn(&self, disk: &mut Disk, mut sectors: impl FnMut() -> u8) {
        match self {
            Self::Write { start, blocks } => {
                (*start..).zip(blocks).for_each(|(number, block)| tear(disk, number, block, sectors()));
            }
            Self::Discard(numbers) => {
                let zeros = Arc::new([0; BLOCK_BYTES]);
                for number in disk.stored_in(numbers.clone()) {
                    tear(disk, number, &zeros, sectors());
                }
            }
            _ => self.apply(disk),
        }
    }
}

fn tear(disk: &mut Disk, number: u64, new: &Arc<Block>, sectors: u8) {
    match sectors {
        0 => {}
        WHOLE_BLOCK => disk.put(number, new.clone()),
        _ => disk.edit(number, |old| {
            let pairs = old.chunks_mut(SECTOR_BYTES).zip(new.chunks(SECTOR_BYTES)).enumerate();
            pairs.filter(|(index, _)| sectors >> index & 1 == 1).for_each(|(_, (old, new))| old.copy_from_slice(new));
        }),
    }
}

/// A durable disk and every request made since.
#[derive(Clone)]
pub struct History {
    /// The disk before the first request.
    pub base: Disk,
    /// The requests, in the order in which they returned.
    pub events: Vec<Event>,
}

impl History {
    /// The moment before the first request.
    pub fn start(&self) -> Moment<'_> {
        Moment { events: &self.events, durable: self.base.clone(), unflushed: 0..0 }
    }
}

impl From<Disk> for History {
    fn from(base: Disk) -> Self {
        Self { base, events: Vec::new() }
    }
}

/// A point between two requests of a history.
pub struct Moment<'a> {
    events: &'a [Event],
    durable: Disk,
    unflushed: Range<usize>,
}

impl Moment<'_> {
    /// Moves on until `position` requests have returned. `rng` decides what failed flushes lose.
    pub fn advance_to(&mut self, position: usize, rng: &mut Rng) {
        for index in self.unflushed.end..position {
            match self.events[index] {
                Event::Flush => self.events[self.unflushed.clone()].iter().for_each(|it| it.apply(&mut self.durable)),
                Event::FailedFlush => self.durable = self.cut(rng),
                _ => {
                    self.unflushed.end += 1;
                    continue;
                }
            }
            self.unflushed = index + 1..index + 1;
        }
    }

    /// Whether every cut at this moment leaves the same disk.
    pub fn is_flushed(&self) -> bool {
        self.unflushed.is_empty()
    }

    /// What killing the process leaves: the device keeps every request, and has still not flushed the last ones.
    pub fn kill(&self) -> History {
        History { base: self.durable.clone(), events: self.events[self.unflushed.clone()].to_vec() }
    }

    /// One of the disks that a power cut could leave.
    ///
    /// Bugs tend to show when nearly every write survives, which a fair coin for each sector would hardly ever produce.
    /// So the odds of losing and of tearing are random for each cut, and one request may be chosen as the only victim.
    pub fn cut(&self, rng: &mut Rng) -> Disk {
        let mut disk = self.durable.clone();
        let mut events: Vec<_> = self.events[self.unflushed.clone()].iter().collect();
        if rng.u8(..3) == 0 {
            rng.shuffle(&mut events);
        }
        let odds = [0.0, 0.0, 0.1, 0.5];
        let (loss_odds, tear_odds) = (odds[rng.usize(..odds.len())], odds[rng.usize(..odds.len())]);
        let victim = rng.usize(..=events.len());
        for (index, event) in events.into_iter().enumerate() {
            let (lost, torn) = if index == victim { (rng.u8(..3) == 0, true) } else { (false, false) };
            if lost || rng.f32() < loss_odds {
                continue;
            }
            if torn || rng.f32() < tear_odds {
                let mut rng = rng.fork();
                let block_odds = [0.1, 0.5, 1.0][rng.usize(..3)];
                event.apply_torn(
                    &mut disk,
                    || if rng.f32() < block_odds { torn_sectors(&mut rng) } else { WHOLE_BLOCK },
                );
            } else {
                event.apply(&mut disk);
            }
        }
        disk
    }
}

fn torn_sectors(rng: &mut Rng) -> u8 {
    match rng.u8(..4) {
        0 => 0,
        1 => WHOLE_BLOCK >> rng.u8(1..8),
        2 => !(1 << rng.u8(..8)),
        _ => rng.u8(..),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn write(start: u64, fill: u8) -> Event {
        Event::Write { start, blocks: vec![Arc::new([fill; BLOCK_BYTES])] }
    }

    /// The first byte of every sector of block 0, and of block 1, in each of many cuts after the last event.
    fn outcomes(events: Vec<Event>) -> BTreeSet<(Vec<u8>, u8)> {
        let history = History { base: Disk::new(1 << 20), events };
        let outcome = |seed| {
            let (mut moment, mut rng) = (history.start(), Rng::with_seed(seed));
            moment.advance_to(history.events.len(), &mut rng);
            let disk = moment.cut(&mut rng);
            for sector in disk.block(0).chunks(SECTOR_BYTES) {
                assert!(sector.iter().all(|&byte| byte == sector[0]));
            }
            (disk.block(0).iter().step_by(SECTOR_BYTES).copied().collect(), disk.block(1)[0])
        };
        (0..2000).map(outcome).collect()
    }

    #[test]
    fn flushed_writes_always_survive() {
        assert_eq!(outcomes(vec![write(0, 1), write(1, 2), Event::Flush]), [(vec![1; 8], 2)].into());
    }

    #[test]
    fn unflushed_writes_survive_in_any_subset_and_order_and_tear_at_sectors() {
        let seen = outcomes(vec![write(0, 1), Event::Flush, write(0, 2), write(0, 3), write(1, 4)]);
        for first in 1..=3 {
            assert!(seen.contains(&(vec![first; 8], 0)) && seen.contains(&(vec![first; 8], 4)));
        }
        assert!(seen.iter().any(|(sectors, _)| (1..=3).all(|fill| sectors.contains(&fill))));
        assert!(seen.iter().all(|(sectors, _)| !sectors.contains(&0)));
    }

    #[test]
    fn an_unflushed_discard_may_undo_a_later_write() {
        let seen = outcomes(vec![write(0, 1), Event::Flush, Event::Discard(0..1), write(0, 2)]);
        assert!((0..=2).all(|fill| seen.contains(&(vec![fill; 8], 0))));
    }

    #[test]
    fn a_later_flush_does_not_make_up_for_a_failed_one() {
        assert!(outcomes(vec![write(0, 1), Event::FailedFlush, Event::Flush]).contains(&(vec![0; 8], 0)));
    }
}
