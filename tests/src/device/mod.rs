//! A simulated device. It records every request, so that power can be cut at any point, and it can inject errors.

mod disk;
mod hooked;
mod power;

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use stratafs_engine::BLOCK_BYTES;
use stratafs_engine::device::Device;

pub(crate) use disk::pieces;
pub use disk::{Block, Disk};
pub use hooked::FlushHook;
pub use power::{Event, History, Moment};

/// A kind of call to a device.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[allow(missing_docs)]
pub enum Call {
    Read,
    Write,
    Flush,
    Discard,
}

/// An error to inject.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// The kind of call that fails.
    pub call: Call,
    /// How many calls of that kind succeed first.
    pub after: u64,
    /// Whether all later calls of that kind fail too.
    pub lasting: bool,
    /// The error that the device gives.
    pub errno: i32,
}

/// A device in memory that keeps its [`History`]. It panics at a request that breaks the contract of [`Device`].
pub struct SimDevice(Mutex<State>);

struct State {
    disk: Disk,
    history: History,
    recording: bool,
    discards: bool,
    calls: [u64; 4],
    fault: Option<Fault>,
    failures: u64,
    blocks_read: Option<BTreeSet<u64>>,
}

impl State {
    fn count(&mut self, call: Call) -> io::Result<()> {
        self.calls[call as usize] += 1;
        let Some(fault) = self.fault.as_mut().filter(|fault| fault.call == call) else { return Ok(()) };
        if fault.after > 0 {
            fault.after -= 1;
            return Ok(());
        }
        let error = io::Error::from_raw_os_error(fault.errno);
        self.fault.take_if(|fault| !fault.lasting);
        self.failures += 1;
        Err(error)
    }

    fn accept(&mut self, event: Event) {
        event.apply(&mut self.disk);
        if self.recording {
            self.history.events.push(event);
        }
    }

    fn block_numbers(&self, offset: u64, length_bytes: u64) -> io::Result<Range<u64>> {
        let block_bytes = BLOCK_BYTES as u64;
        let end = offset.checked_add(length_bytes).filter(|&end| end <= self.disk.size_bytes());
        let end = end.ok_or_else(|| io::Error::new(io::ErrorKind::UnexpectedEof, "request past the end"))?;
        assert!(offset.is_multiple_of(block_bytes) && end.is_multiple_of(block_bytes), "unaligned: {offset}..{end}");
        Ok(offset / block_bytes..end / block_bytes)
    }

    fn buffer_numbers(&self, offset: u64, buffer: &[u8]) -> io::Result<Range<u64>> {
        assert!(buffer.is_empty() || buffer.as_ptr().addr().is_multiple_of(BLOCK_BYTES), "unaligned buffer");
        self.block_numbers(offset, buffer.len() as u64)
    }
}

impl SimDevice {
    /// A device that holds `disk` durably.
    pub fn new(disk: Disk) -> Arc<Self> {
        Self::resume(disk.into())
    }

    /// A device that has accepted the requests of `history`.
    pub fn resume(history: History) -> Arc<Self> {
        let mut disk = history.base.clone();
        history.events.iter().for_each(|event| event.apply(&mut disk));
        let (calls, fault, failures, blocks_read) = Default::default();
        let state = State { disk, history, recording: true, discards: true, calls, fault, failures, blocks_read };
        Arc::new(Self(Mutex::new(state)))
    }

    /// Stops recording. That bounds memory, since the history holds every block ever written.
    pub fn stop_recording(&self) {
        self.0.lock().recording = false;
    }

    /// Makes discards do nothing, as on many disks, so that stale structures stay where they were.
    pub fn ignore_discards(&self) {
        self.0.lock().discards = false;
    }

    /// Sets or clears the error to inject.
    pub fn set_fault(&self, fault: Option<Fault>) {
        self.0.lock().fault = fault;
    }

    /// How many calls have been failed.
    pub fn failures(&self) -> u64 {
        self.0.lock().failures
    }

    /// How many calls of a kind have been made.
    pub fn calls(&self, call: Call) -> u64 {
        self.0.lock().calls[call as usize]
    }

    /// What a reader would see now.
    pub fn disk(&self) -> Disk {
        self.0.lock().disk.clone()
    }

    /// The length of the history.
    pub fn position(&self) -> usize {
        self.0.lock().history.events.len()
    }

    /// A copy of the history.
    pub fn history(&self) -> History {
        self.0.lock().history.clone()
    }

    /// Runs `work` and returns the numbers of the blocks that were read meanwhile.
    pub fn blocks_read_by(&self, work: impl FnOnce()) -> BTreeSet<u64> {
        self.0.lock().blocks_read = Some(BTreeSet::new());
        work();
        self.0.lock().blocks_read.take().unwrap_or_default()
    }
}

impl Device for SimDevice {
    fn size_bytes(&self) -> u64 {
        self.0.lock().disk.size_bytes()
    }

    fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        let mut state = self.0.lock();
        state.count(Call::Read)?;
        for (offset, buffer) in requests {
            let numbers = state.buffer_numbers(*offset, buffer)?;
            for (number, block) in numbers.clone().zip(buffer.chunks_mut(BLOCK_BYTES)) {
                block.copy_from_slice(state.disk.block(number));
            }
            if let Some(blocks_read) = &mut state.blocks_read {
                blocks_read.extend(numbers);
            }
        }
        Ok(())
    }

    fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()> {
        let mut state = self.0.lock();
        let outcome = state.count(Call::Write);
        let mut spans: Vec<_> =
            requests.iter().map(|(offset, buffer)| (*offset, offset + buffer.len() as u64)).collect();
        spans.sort_unstable();
        assert!(spans.is_sorted_by(|a, b| a.1 <= b.0), "the writes of one call overlap: {spans:?}");
        for (offset, buffer) in requests {
            let start = state.buffer_numbers(*offset, buffer)?.start;
            let (blocks, _) = buffer.as_chunks::<BLOCK_BYTES>();
            // A failed write may have been carried out in part.
            let count = if outcome.is_ok() { blocks.len() } else { blocks.len() / 2 };
            state.accept(Event::Write { start, blocks: blocks[..count].iter().copied().map(Arc::new).collect() });
        }
        outcome
    }

    fn flush(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        let outcome = state.count(Call::Flush);
        state.accept(if outcome.is_ok() { Event::Flush } else { Event::FailedFlush });
        outcome
    }

    fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        let mut state = self.0.lock();
        state.count(Call::Discard)?;
        let numbers = state.block_numbers(offset, length_bytes)?;
        if state.discards {
            state.accept(Event::Discard(numbers));
        }
        Ok(())
    }

    /// Erases the range, so that a test notices if live data is provisioned.
    fn provision(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        let mut state = self.0.lock();
        let numbers = state.block_numbers(offset, length_bytes)?;
        state.accept(Event::Discard(numbers));
        Ok(())
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        self.0.lock().accept(Event::Grow(size_bytes));
        Ok(())
    }

    fn backend(&self) -> String {
        "simulated".into()
    }
}
