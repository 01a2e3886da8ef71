//! A list of differences, sorted by path, which may be millions long.
//!
//! Files are compared one by one, and each gives some [`Event`]s. Only when those are sorted by path does it show that
//! a file was removed and another added at the same path, which is one modification.

use super::sorted_bytes::SortedBytes;

/// One change between two versions. Paths start at the version's root, which itself is `.`.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Difference {
    /// Only the new version has this.
    Added(Vec<u8>),
    /// Only the old version has this.
    Deleted(Vec<u8>),
    /// Its data or attributes changed, or another file took its place.
    Modified(Vec<u8>),
    /// It moved. What a moved directory holds is not listed.
    Renamed {
        /// Its path in the old version.
        from: Vec<u8>,
        /// Its path in the new version.
        to: Vec<u8>,
    },
}

/// What happened at a path.
#[derive(Clone, Copy)]
pub(super) enum Event {
    /// A file lost its link here, and no other took that link.
    Removed,
    /// A file moved from here.
    Renamed,
    /// A file lost its link here to another.
    Displaced,
    /// A file got a link here that no other had.
    Added,
    /// A file moved here.
    Arrived,
    /// A file got the link of another here.
    Replaced,
    /// The data or the attributes of the file here changed.
    Edited,
}

impl Event {
    /// A string that sorts by path. `to` is where a file was renamed to.
    pub(super) fn at(self, path: &[u8], to: &[u8]) -> Vec<u8> {
        [path, &[0, self as u8], to].concat()
    }
}

/// The differences between two versions, in a fraction of the memory of a `Vec`.
#[derive(Clone, Debug, Default)]
pub struct DifferenceList(pub(super) SortedBytes);

impl DifferenceList {
    /// The differences, sorted by path.
    pub fn iter(&self) -> impl Iterator<Item = Difference> {
        let mut events = self.0.iter().peekable();
        let next_path = move || {
            let first = events.peek()?;
            let prefix = first[..=first.iter().position(|&byte| byte == 0)?].to_vec();
            let here = std::iter::from_fn(|| events.next_if(|event| event.starts_with(&prefix)));
            let here: Vec<_> = here.map(|event| event[prefix.len()..].to_vec()).collect();
            Some(at_one_path(&prefix[..prefix.len() - 1], &here))
        };
        std::iter::from_fn(next_path).flatten()
    }
}

/// `events` are each an [`Event`] as a byte, and what follows it.
fn at_one_path(path: &[u8], events: &[Vec<u8>]) -> Vec<Difference> {
    let any = |wanted: &[Event]| events.iter().any(|event| wanted.iter().any(|&wanted| event[0] == wanted as u8));
    let has_left = any(&[Event::Removed, Event::Renamed, Event::Displaced]);
    let has_come = any(&[Event::Added, Event::Arrived, Event::Replaced]);
    let mut differences =
        Vec::from_iter((any(&[Event::Removed]) && !has_come).then(|| Difference::Deleted(path.to_vec())));
    for event in events.iter().filter(|event| event[0] == Event::Renamed as u8) {
        differences.push(Difference::Renamed { from: path.to_vec(), to: event[1..].to_vec() });
    }
    if any(&[Event::Added]) && !has_left {
        differences.push(Difference::Added(path.to_vec()));
    }
    if has_left && has_come || any(&[Event::Replaced, Event::Edited]) {
        differences.push(Difference::Modified(path.to_vec()));
    }
    differences
}
