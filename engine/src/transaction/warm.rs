//! Reading ahead of a commit what its bookkeeping will look up, so that it waits for no device under the commit lock.

use super::{Step, Transaction};
use crate::keys::Table;
use crate::versions::{Extras, OBJECT_PART};
use crate::{Result, Version, View};

impl Transaction {
    /// Brings the records into the cache. What they say is of no use, since it may change before the commit.
    pub(super) fn warm_books(&self) -> Result<()> {
        let mut keys = Vec::new();
        let tree = self.core.tree.read();
        let mark = |version, object, part| tree.node(version).ok()?.marks.possible_key((object, part));
        let entry = |version, side, reference| tree.node(version).ok()?.ledger.possible_key(side, reference);
        for &step in &self.steps {
            let wanted = match step {
                Step::Touch(version, object, _) => [mark(version, object, OBJECT_PART), None],
                Step::Window { id, .. } => [id.index, OBJECT_PART].map(|part| mark(id.version, id.object, part)),
                Step::Gain { holding, fresh: false, .. } => [holding.blocks().next().map(Extras::key), None],
                Step::Lose(version, holding) => [
                    [Table::Held, Table::Lost].into_iter().find_map(|side| entry(version, side, holding.reference)),
                    holding.blocks().next().map(Extras::key),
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
