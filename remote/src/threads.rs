//! The two ways in which this crate uses threads: requests side by side, and a pipe between two stages.

use std::io::{self, Cursor, Read, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, ScopedJoinHandle};

use crate::Result;

/// How many small requests are in flight at once.
pub(crate) const REQUESTS: usize = 32;
/// How many whole packs are in flight at once. Each takes up to twice its size in memory.
pub(crate) const PACKS: usize = 6;
/// How many writes a pipe holds. A stream is written as frames of 1 MiB, each in two writes.
const PIPE_WRITES: usize = 64;

pub(crate) fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Maps `items` on up to `threads` threads, and keeps their order. No item is started after a failure.
pub(crate) fn map<T: Sync, U: Send>(
    items: &[T],
    threads: usize,
    work: impl Fn(&T) -> Result<U> + Sync,
) -> Result<Vec<U>> {
    let next = AtomicUsize::new(0);
    let run = || -> Result<Vec<(usize, U)>> {
        let indexes = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let done = indexes.map_while(|index| Some(work(items.get(index)?).map(|result| (index, result))));
        done.collect::<Result<_>>().inspect_err(|_| next.store(items.len(), Ordering::Relaxed))
    };
    let mut results = thread::scope(|scope| {
        // If the system refuses a thread, the others do its share.
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, run).ok();
        let helpers: Vec<_> = (1..threads.min(items.len())).map_while(spawn).collect();
        let mut results = run()?;
        for helper in helpers {
            results.extend(join(helper)?);
        }
        Result::<_>::Ok(results)
    })?;
    results.sort_unstable_by_key(|(index, _)| *index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}

/// A pipe that holds more than the kernel's does. Dropping one end shows at the other, as with any pipe.
pub(crate) fn pipe() -> (PipeWriter, PipeReader) {
    let (sender, receiver) = sync_channel(PIPE_WRITES);
    (PipeWriter(sender), PipeReader { receiver, current: Cursor::default() })
}

pub(crate) struct PipeWriter(SyncSender<Vec<u8>>);

impl Write for PipeWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(bytes.to_vec()).map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct PipeReader {
    receiver: Receiver<Vec<u8>>,
    current: Cursor<Vec<u8>>,
}

impl Read for PipeReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.position() == self.current.get_ref().len() as u64 {
            let Ok(next) = self.receiver.recv() else { return Ok(0) };
            self.current = Cursor::new(next);
        }
        self.current.read(buffer)
    }
}
