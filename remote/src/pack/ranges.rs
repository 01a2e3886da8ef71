//! A set of bytes of one pack.

use std::collections::BTreeMap;
use std::ops::Range;

/// The end of each range, by its start. Ranges neither overlap nor touch.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ranges(BTreeMap<u32, u32>);

impl Ranges {
    pub(crate) fn insert(&mut self, Range { mut start, mut end }: Range<u32>) {
        while let Some((&first, &last)) = self.0.range(..=end).next_back().filter(|(_, last)| **last >= start) {
            self.0.remove(&first);
            (start, end) = (start.min(first), end.max(last));
        }
        self.0.insert(start, end);
    }

    pub(crate) fn contains(&self, range: &Range<u32>) -> bool {
        self.0.range(..=range.start).next_back().is_some_and(|(_, &end)| end >= range.end)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Range<u32>> {
        self.0.iter().map(|(&start, &end)| start..end)
    }

    /// The parts of `range` that are in the set, in order.
    pub(crate) fn within(&self, range: Range<u32>) -> impl Iterator<Item = Range<u32>> {
        let first = self.0.range(..=range.start).next_back().map_or(range.start, |(&start, _)| start);
        let clipped =
            self.0.range(first..range.end).map(move |(&start, &end)| start.max(range.start)..end.min(range.end));
        clipped.filter(|part| !part.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_agree_with_a_bitmap() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut ranges, mut bits) = (Ranges::default(), [false; 120]);
            for _ in 0..20 {
                let [added, asked] = [(); 2].map(|()| rng.u32(..100)).map(|start| start..start + rng.u32(1..12));
                added.clone().for_each(|at| bits[at as usize] = true);
                ranges.insert(added);
                let expected: Vec<u32> = asked.clone().filter(|&at| bits[at as usize]).collect();
                assert_eq!(ranges.contains(&asked), expected.len() == asked.len());
                assert_eq!(ranges.within(asked).flatten().collect::<Vec<_>>(), expected);
            }
        }
    }
}
