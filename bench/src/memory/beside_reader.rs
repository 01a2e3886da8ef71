//! Inserts while a second thread looks up keys as fast as it can.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crossbeam_skiplist::SkipMap;
use parking_lot::Mutex;
use stratafs_engine::part::{Part, Published};

use super::keys::Key;
use super::maps::{Map, VALUE};
use crate::measure::seconds;

/// How the reader comes to see what the writer has inserted.
#[derive(Clone, Copy)]
pub(super) enum Sharing {
    /// The writer publishes a snapshot after this many inserts, and the reader takes the latest for each lookup.
    Published(usize),
    /// The writer locks the tree for this many inserts, and the reader locks it to take a snapshot for each lookup.
    Locked(usize),
    /// Both use one skip list.
    SkipList,
}

impl Sharing {
    pub(super) fn name(self) -> String {
        match self {
            Self::Published(batch) => format!("PART, published every {batch}"),
            Self::Locked(batch) => format!("PART, locked for {batch} at a time"),
            Self::SkipList => "crossbeam-skiplist".to_owned(),
        }
    }

    /// Inserts `fresh` while the reader looks up `present`. Gives the inserts and the lookups a second.
    pub(super) fn race<K: Key>(
        self,
        part: &mut Part<u32>,
        list: &SkipMap<K, u32>,
        fresh: &[K],
        present: &[K],
    ) -> [f64; 2] {
        let (elapsed, lookups) = match self {
            Self::Published(batch) => {
                let published = Published::new(part);
                let write = || {
                    for keys in fresh.chunks(batch) {
                        part.insert_all(keys);
                        published.publish(part);
                    }
                };
                race(write, |keys| published.snapshot().get_all(keys), present)
            }
            Self::Locked(batch) => {
                let locked = Mutex::new(part);
                let snapshot = || Part::clone(&locked.lock());
                let write = || fresh.chunks(batch).for_each(|keys| locked.lock().insert_all(keys));
                race(write, |keys| snapshot().get_all(keys), present)
            }
            Self::SkipList => {
                let write = || fresh.iter().for_each(|key| drop(list.insert(key.clone(), VALUE)));
                race(write, |keys| list.get_all(keys), present)
            }
        };
        [fresh.len(), lookups].map(|count| count as f64 / elapsed)
    }
}

/// The seconds that `write` takes, and the lookups made meanwhile.
fn race<K: Sync>(write: impl FnOnce(), read: impl Fn(&[K]) -> u64 + Sync, present: &[K]) -> (f64, usize) {
    let (start, finished) = (Barrier::new(2), AtomicBool::new(false));
    thread::scope(|scope| {
        let reader = scope.spawn(|| {
            start.wait();
            let keys = present.chunks(1).cycle().take_while(|_| !finished.load(Ordering::Relaxed));
            keys.inspect(|key| assert_eq!(read(key), u64::from(VALUE), "the reader missed a key")).count()
        });
        start.wait();
        let elapsed = seconds(write);
        finished.store(true, Ordering::Relaxed);
        (elapsed, reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
