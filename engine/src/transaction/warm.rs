//! Reading ahead of a commit what its bookkeeping will look up, so that it waits for no device under the commit lock.

use super::{Step, Transaction};
use crate::keys::Table;
use crate::versions::{GROUP_BLOCKS, OBJECT_PART};
use crate::{Result, Version, View};

impl Transaction {
    /// Brings the records into the cache. What they say is of no use, since it may change before the commit.
    pub(super) fn warm_books(&self) -> Result<()> {
        let mut keys = Vec::new();
        let tree = self.core.tree.read();
        for &step in &self.steps {
            let marks = |version| tree.node(version).ok().map(|node| node.marks).filter(|marks| marks.count > 0);
            let mark = |version, object, part| marks(version).map(|m| Table::Marks.key(&[m.book.0, object, part]));
            let holding = match step {
                Step::Touch(version, object, _) => {
                    keys.extend(mark(version, object.0, OBJECT_PART));
                    continue;
                }
                Step::Window { id, .. } => {
                    keys.extend([id.index, OBJECT_PART].into_iter().filter_map(|n| mark(id.version, id.object.0, n)));
                    continue;
                }
                Step::Lose(version, holding) => {
                    let ledger = tree.node(version)?.ledger;
                    let side = if ledger.may_hold(holding.reference) { Table::Held } else { Table::Lost };
                    keys.push(ledger.key(side, holding.reference));
                    holding
                }
                Step::Gain { holding, fresh: false, .. } => holding,
                _ => continue,
            };
            keys.extend(holding.blocks().take(1).map(|block| Table::Shares.key(&[block.0 / GROUP_BLOCKS as u64])));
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
