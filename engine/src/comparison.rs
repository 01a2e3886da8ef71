//! Comparing two versions, at a cost that follows what changed between them.
//!
//! Each version has a change log of the objects and windows in which it differs from its parent. The difference between
//! two versions is the union of the logs on the path between them in the version tree. Each log is sorted by object,
//! so [`Changes`] merges them lazily, reading each in batches.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, VecDeque};
use std::fmt;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use crate::codec::successor;
use crate::keys::{Table, numbers};
use crate::runtime::Core;
use crate::versions::{ChangeEntry, ChangeLog, OBJECT_PART};
use crate::{Object, Result, Version, View};

/// About how many entries an iterator buffers, over all the logs that it merges.
const BUFFERED_ENTRIES: usize = 4096;
/// The fewest entries that it reads from one log at a time, since each batch starts with a seek.
const LEAST_BATCH_ENTRIES: usize = 32;

/// Where an object may differ between two versions.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Change {
    /// It was [created](crate::Touch::Created) on the way from one version to the other, so any byte may differ.
    pub whole: bool,
    /// Otherwise, the windows that may differ, in order. Window `n` is the [`WINDOW_BYTES`](crate::WINDOW_BYTES) from
    /// `n` times that size. There are none if the object was only [touched](crate::Transaction::touch).
    pub windows: Vec<u64>,
}

/// The objects that may differ between two versions, as of the call to [`Engine::compare`](crate::Engine::compare).
///
/// An object that is not listed has the same bytes in both, and was touched in neither. One that is listed may be the
/// same too, if it was changed and changed back. Keys are not compared: [`touch`](crate::Transaction::touch) an object
/// to record that keys which belong to it have changed.
///
/// A clone is cheap. Like a [`View`], a comparison keeps freed space from being reused for as long as it exists.
#[derive(Clone)]
pub struct Comparison(Arc<Captured>);

struct Captured {
    /// The unversioned tables, which hold the entries of the logs.
    globals: View,
    logs: Vec<ChangeLog>,
}

impl Comparison {
    pub(crate) fn capture(core: &Arc<Core>, a: Version, b: Version) -> Result<Option<Self>> {
        let (tree, globals) = View::of_accounting(core)?;
        tree.record(a).and(tree.record(b))?;
        let mut logs = Vec::new();
        let ancestor = tree.walk_between(a, b, |record| logs.push(record.change_log));
        logs.retain(|log| log.count > 0);
        Ok(ancestor.map(|_| Self(Arc::new(Captured { globals, logs }))))
    }

    /// An upper bound on the number of objects and windows that are listed. It takes no I/O.
    pub fn max_len(&self) -> u64 {
        // The counts come from the image.
        self.0.logs.iter().fold(0, |sum, log| sum.saturating_add(log.count))
    }

    /// Where one object may differ, or `None` if it does not.
    pub fn get(&self, object: Object) -> Result<Option<Change>> {
        Ok(self.range(object..=object).next().transpose()?.map(|(_, change)| change))
    }

    /// Every object that may differ, in order.
    pub fn iter(&self) -> Changes {
        self.range(..)
    }

    /// The objects within `objects` that may differ, in order.
    pub fn range(&self, objects: impl RangeBounds<Object>) -> Changes {
        let cursor = |log: &ChangeLog| {
            let (all, of) = (Table::ChangeLog.range(&[log.list.0]), |n| Table::ChangeLog.range(&[log.list.0, n]));
            let start = match objects.start_bound() {
                Bound::Included(object) => of(object.0).start,
                Bound::Excluded(object) => of(object.0).end,
                Bound::Unbounded => all.start,
            };
            let end = match objects.end_bound() {
                Bound::Included(object) => of(object.0).end,
                Bound::Excluded(object) => of(object.0).start,
                Bound::Unbounded => all.end,
            };
            LogCursor { unread: start..end, buffered: VecDeque::new() }
        };
        Changes { comparison: self.clone(), cursors: self.0.logs.iter().map(cursor).collect(), heap: None }
    }
}

impl IntoIterator for &Comparison {
    type Item = Result<(Object, Change)>;
    type IntoIter = Changes;

    fn into_iter(self) -> Changes {
        self.iter()
    }
}

impl fmt::Debug for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Comparison").field("max_len", &self.max_len()).finish_non_exhaustive()
    }
}

/// A position in one change log.
struct LogCursor {
    /// The keys that have not been read into `buffered`.
    unread: Range<Vec<u8>>,
    /// Each entry's object, its window or [`OBJECT_PART`], and whether it stands for the whole object.
    buffered: VecDeque<(Object, u64, bool)>,
}

impl LogCursor {
    /// The next entry, which stays in the buffer.
    fn peek(&mut self, globals: &View, batch_entries: usize) -> Result<Option<(Object, u64, bool)>> {
        if self.buffered.is_empty() && !self.unread.is_empty() {
            let keys = std::mem::take(&mut self.unread);
            let mut scan = globals.scan(keys.clone());
            while let Some((key, value)) = scan.next()? {
                let [_list, object, part] = numbers(key)?;
                self.buffered.push_back((Object(object), part, ChangeEntry::decode(value)?.whole));
                if self.buffered.len() == batch_entries {
                    self.unread = successor(key)..keys.end;
                    break;
                }
            }
        }
        Ok(self.buffered.front().copied())
    }
}

/// An iterator over the objects of a [`Comparison`]. It ends after an error.
pub struct Changes {
    comparison: Comparison,
    cursors: Vec<LogCursor>,
    /// The next object of each cursor that has one, with that cursor's place. `None` until the first call.
    heap: Option<BinaryHeap<Reverse<(Object, usize)>>>,
}

impl Changes {
    fn try_next(&mut self) -> Result<Option<(Object, Change)>> {
        let globals = &self.comparison.0.globals;
        let batch_entries = (BUFFERED_ENTRIES / self.cursors.len().max(1)).max(LEAST_BATCH_ENTRIES);
        let heap = match &mut self.heap {
            Some(heap) => heap,
            None => {
                let mut heap = BinaryHeap::with_capacity(self.cursors.len());
                for (place, cursor) in self.cursors.iter_mut().enumerate() {
                    heap.extend(cursor.peek(globals, batch_entries)?.map(|(object, ..)| Reverse((object, place))));
                }
                self.heap.insert(heap)
            }
        };
        let Some(&Reverse((object, _))) = heap.peek() else { return Ok(None) };
        let mut change = Change::default();
        while let Some(mut first) = heap.peek_mut().filter(|first| first.0.0 == object) {
            let cursor = &mut self.cursors[first.0.1];
            if let Some((_, part, whole)) = cursor.buffered.pop_front() {
                change.whole |= whole;
                change.windows.extend((part < OBJECT_PART).then_some(part));
            }
            match cursor.peek(globals, batch_entries)? {
                Some((next, ..)) => first.0.0 = next,
                None => drop(PeekMut::pop(first)),
            }
        }
        if change.whole {
            change.windows = Vec::new();
        }
        change.windows.sort_unstable();
        change.windows.dedup();
        Ok(Some((object, change)))
    }
}

impl Iterator for Changes {
    type Item = Result<(Object, Change)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.try_next().inspect_err(|_| self.heap = Some(BinaryHeap::new())).transpose()
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").finish_non_exhaustive()
    }
}
