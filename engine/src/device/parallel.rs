//! Spreads the parts of one large request over short-lived threads.

use std::io;
use std::sync::OnceLock;
use std::thread;

use parking_lot::Mutex;

/// Calls `work` for each item, on the calling thread and up to `thread_count - 1` others. After an error no further
/// item is begun. Returns when all calls have ended.
pub(super) fn try_for_each<T>(
    mut items: impl Iterator<Item = T> + Send,
    thread_count: usize,
    work: impl Fn(T) -> io::Result<()> + Sync,
) -> io::Result<()> {
    if thread_count <= 1 {
        return items.try_for_each(work);
    }
    let (items, first_error) = (Mutex::new(items), OnceLock::new());
    let next = || items.lock().next().filter(|_| first_error.get().is_none());
    let drain = || {
        if let Err(error) = std::iter::from_fn(next).try_for_each(&work) {
            first_error.get_or_init(|| error);
        }
    };
    thread::scope(|scope| {
        for _ in 1..thread_count {
            // If a thread cannot be started, the others do its share.
            thread::Builder::new().spawn_scoped(scope, drain).ok();
        }
        drain();
    });
    first_error.into_inner().map_or(Ok(()), Err)
}
