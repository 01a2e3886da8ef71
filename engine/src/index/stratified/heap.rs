//! The heap of a k-way merge. It orders sorted sources by the key that each is at, and equal keys by the source's
//! number.

use super::leaf::compare_keys;

pub(super) trait Keyed {
    /// `None` once there are no more.
    fn key(&self) -> Option<&[u8]>;
}

/// A binary heap of the numbers of the sources that have keys left.
#[derive(Default)]
pub(super) struct Heap(Vec<usize>);

impl Heap {
    pub(super) fn new(sources: &[impl Keyed]) -> Self {
        let mut heap = Self((0..sources.len()).filter(|&source| sources[source].key().is_some()).collect());
        (0..heap.0.len() / 2).rev().for_each(|place| heap.sink(sources, place));
        heap
    }

    #[inline]
    pub(super) fn first(&self) -> Option<usize> {
        self.0.first().copied()
    }

    /// Restores the order after the first source has moved.
    #[inline]
    pub(super) fn update(&mut self, sources: &[impl Keyed]) {
        if self.first().is_some_and(|first| sources[first].key().is_none()) {
            self.0.swap_remove(0);
        }
        self.sink(sources, 0);
    }

    #[inline]
    fn sink(&mut self, sources: &[impl Keyed], mut place: usize) {
        let key = |source: usize| sources[source].key().unwrap_or_default();
        let precedes = |a: usize, b: usize| compare_keys(key(a), key(b)).then(a.cmp(&b)).is_lt();
        while let Some(&left) = self.0.get(2 * place + 1) {
            let goes_right = self.0.get(2 * place + 2).is_some_and(|&right| precedes(right, left));
            let child = 2 * place + 1 + usize::from(goes_right);
            if precedes(self.0[place], self.0[child]) {
                break;
            }
            self.0.swap(place, child);
            place = child;
        }
    }
}
