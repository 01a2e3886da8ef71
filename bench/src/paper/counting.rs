//! A device that counts what passes through it, and the model of the paper's disk.

use std::io;
use std::ops::Sub;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use stratafs_engine::device::{Device, FileDevice};

/// The paper's disk did 100 random transfers a second.
pub(super) const SEEK_SECONDS: f64 = 0.01;
/// The paper gives no sequential rate. This is usual for a SATA disk of its time.
pub(super) const TRANSFER_BYTES_PER_SECOND: f64 = 100e6;

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub(super) struct Traffic {
    pub(super) reads: u64,
    pub(super) read_bytes: u64,
    pub(super) writes: u64,
    pub(super) written_bytes: u64,
    /// Requests that did not begin where the one before ended, with each batch taken in order of offset.
    pub(super) seeks: u64,
}

impl Traffic {
    /// How long the paper's disk would be busy.
    pub(super) fn modelled_seconds(self) -> f64 {
        self.seeks as f64 * SEEK_SECONDS + (self.read_bytes + self.written_bytes) as f64 / TRANSFER_BYTES_PER_SECOND
    }
}

impl Sub for Traffic {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            reads: self.reads - earlier.reads,
            read_bytes: self.read_bytes - earlier.read_bytes,
            writes: self.writes - earlier.writes,
            written_bytes: self.written_bytes - earlier.written_bytes,
            seeks: self.seeks - earlier.seeks,
        }
    }
}

#[derive(Default)]
struct Counter {
    traffic: Traffic,
    head_offset: u64,
}

impl Counter {
    /// Counts the seeks of a batch of offsets and lengths, and returns its size in bytes.
    fn sweep(&mut self, requests: impl Iterator<Item = (u64, usize)>) -> u64 {
        let mut requests: Vec<_> = requests.collect();
        requests.sort_unstable();
        for &(offset, length) in &requests {
            self.traffic.seeks += u64::from(offset != self.head_offset);
            self.head_offset = offset + length as u64;
        }
        requests.iter().map(|&(_, length)| length as u64).sum()
    }
}

pub(super) struct CountingDevice {
    inner: FileDevice,
    counter: Mutex<Counter>,
}

impl CountingDevice {
    pub(super) fn new(inner: FileDevice) -> Self {
        Self { inner, counter: Mutex::default() }
    }

    pub(super) fn traffic(&self) -> Traffic {
        self.counter.lock().traffic
    }
}

impl Device for CountingDevice {
    fn size_bytes(&self) -> u64 {
        self.inner.size_bytes()
    }

    fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        let mut counter = self.counter.lock();
        counter.traffic.reads += requests.len() as u64;
        counter.traffic.read_bytes += counter.sweep(requests.iter().map(|(offset, bytes)| (*offset, bytes.len())));
        drop(counter);
        self.inner.read(requests)
    }

    fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()> {
        let mut counter = self.counter.lock();
        counter.traffic.writes += requests.len() as u64;
        counter.traffic.written_bytes += counter.sweep(requests.iter().map(|(offset, bytes)| (*offset, bytes.len())));
        drop(counter);
        self.inner.write(requests)
    }

    fn flush(&self) -> io::Result<()> {
        self.inner.flush()
    }

    /// Does nothing. Punching holes is a cost of the host rather than the index, and would mostly slow the CoW B-tree.
    fn discard(&self, _offset: u64, _length_bytes: u64) -> io::Result<()> {
        Ok(())
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        self.inner.grow(size_bytes)
    }

    fn backend(&self) -> String {
        self.inner.backend()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_request_that_does_not_follow_the_last_is_a_seek() {
        let mut counter = Counter::default();
        assert_eq!(counter.sweep([(30, 10), (20, 10), (70, 5)].into_iter()), 25);
        counter.sweep([(75, 5)].into_iter());
        assert_eq!(counter.traffic.seeks, 2);
    }
}
