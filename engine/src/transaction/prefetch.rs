//! Prefetching what a commit's accounting will look up, so that it does not wait for the device under the commit lock.

use super::{AccountingOp, Transaction};
use crate::keys::Table;
use crate::versions::{OBJECT_PART, ShareCounts};
use crate::{Result, Version, View};

impl Transaction {
    /// Brings the entries into the cache. Their values are ignored, since they may change before the commit.
    pub(super) fn prefetch_accounting(&self) -> Result<()> {
        let mut keys = Vec::new();
        let tree = self.core.tree.read();
        let change = |version, object, part| tree.record(version).ok()?.change_log.possible_key((object, part));
        let entry = |version, side, reference| tree.record(version).ok()?.ref_lists.possible_key(side, reference);
        for &step in &self.ops {
            let wanted = match step {
                AccountingOp::Touch(version, object, _) => [change(version, object, OBJECT_PART), None],
                AccountingOp::Window { id, .. } => {
                    [id.index, OBJECT_PART].map(|part| change(id.version, id.object, part))
                }
                AccountingOp::Gain { ref_blocks, fresh: false, .. } => {
                    [ref_blocks.blocks().next().map(ShareCounts::key), None]
                }
                AccountingOp::Lose(version, ref_blocks) => [
                    [Table::Livelist, Table::Deadlist]
                        .into_iter()
                        .find_map(|side| entry(version, side, ref_blocks.reference)),
                    ref_blocks.blocks().next().map(ShareCounts::key),
                ],
                _ => continue,
            };
            keys.extend(wanted.into_iter().flatten());
        }
        drop(tree);
        if !keys.is_empty() {
            keys.sort_unstable();
            keys.dedup();
            let globals = View::new(&self.core, Version::GLOBAL)?;
            keys.iter().try_for_each(|key| globals.reader.get(key).map(drop))?;
        }
        Ok(())
    }
}
