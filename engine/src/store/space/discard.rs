//! Choosing which pending discards to send to the device.

use super::{Space, region_extent};
use crate::types::Extent;

impl Space {
    /// Takes up to `run_limit` runs of at least `least_blocks` to be discarded, and up to `block_limit` blocks in all.
    /// They count as busy until the caller [gives them back](Self::give_back).
    pub(in crate::store) fn take_pending_discards(
        &mut self,
        least_blocks: usize,
        run_limit: usize,
        mut block_limit: usize,
    ) -> Vec<Extent> {
        if least_blocks == 1 {
            self.undiscarded.append(&mut self.short_discards);
        }
        let mut taken = Vec::new();
        while let Some(&index) = self.undiscarded.first() {
            let undiscarded =
                self.regions[index].maps.as_ref().map(|maps| maps.undiscarded.clone()).unwrap_or_default();
            for run in undiscarded.runs(true).filter(|run| run.len() >= least_blocks) {
                let part = run.start..run.end.min(run.start + block_limit);
                block_limit -= part.len();
                self.set_busy(index, part.clone());
                taken.push(region_extent(index, part));
                if taken.len() == run_limit || block_limit == 0 {
                    return taken;
                }
            }
            self.undiscarded.remove(&index);
            if undiscarded.runs(true).any(|run| run.len() < least_blocks) {
                self.short_discards.insert(index);
            }
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use crate::store::{Purpose, Store};

    #[test]
    fn a_short_run_waits_for_a_thorough_trim_and_is_not_forgotten() {
        let store = Store::for_test(64 << 20);
        let [short, _, long] = [3, 1, 100].map(|blocks| store.allocate(blocks, Purpose::Data).unwrap().0[0]);
        [short, long].into_iter().for_each(|extent| store.abandon(extent));
        store.collect();
        let take = |least_blocks| store.space.lock().take_pending_discards(least_blocks, 10, 1000);
        assert_eq!([take(64), take(64)], [vec![long], vec![]]);
        assert!(store.has_pending_discards());
        assert_eq!(take(1), [short]);
        assert!(!store.has_pending_discards());
    }
}
