//! Writing a version's books anew, for repair. Nothing here frees a block: the checker recounts them afterwards.

use super::Edit;
use super::marks::{Mark, OBJECT_PART};
use super::node::{Book, Node};
use super::reclaim::Resume;
use crate::extent::{Holding, Place, RefId, WINDOW_BLOCKS};
use crate::keys::Table;
use crate::types::Extent;
use crate::{Object, Result, Version, Window};

impl Edit<'_> {
    /// Removes a record of the unversioned tables.
    pub(crate) fn erase(&mut self, key: Vec<u8>) {
        self.tables.set(key, None);
    }

    /// Stores the record of a version even if it has not changed, since the tree may have been salvaged.
    pub(crate) fn rewrite_node(&mut self, version: Version) -> Result<()> {
        self.node(version).map(|node| self.put(Table::Versions.key(&[version.0]), node.encode()))
    }

    /// Gives a version an empty ledger, so that it sees what its parent sees, and the marks that a book has.
    pub(crate) fn reset_books(&mut self, version: Version, book: Book, mark_count: u64) -> Result<()> {
        let blank = Node::root(version);
        let Node { logical_bytes, stored_bytes, .. } =
            self.node(version)?.parent.map_or(Ok(blank), |parent| self.node(parent))?;
        let node = self.node_mut(version)?;
        *node = Node { logical_bytes, stored_bytes, ledger: blank.ledger, ..*node };
        (node.marks.book, node.marks.count) = (book, mark_count);
        Ok(())
    }

    /// Enters in a version's ledger that it has `new` where its parent has `old`.
    pub(crate) fn enter_window(&mut self, version: Version, old: &Window, new: &Window) -> Result<()> {
        self.add_logical_bytes(version, new.logical_bytes() as i64 - old.logical_bytes() as i64)?;
        for (side, own, other) in [(Table::Held, new, old), (Table::Lost, old, new)] {
            let others = other.holdings();
            for holding in own.holdings() {
                let common = others.iter().find(|other| other.reference == holding.reference);
                let holding = holding.only(!common.map_or(0, |common| common.mask));
                if holding.mask == 0 {
                    continue;
                }
                self.set_entry(version, side, holding.only(0), holding.mask)?;
                let node = self.node_mut(version)?;
                if side == Table::Held {
                    // References arrive in no order here.
                    node.ledger.oldest_held = RefId(0);
                    node.stored_bytes = node.stored_bytes.saturating_add(holding.stored_bytes());
                } else {
                    node.stored_bytes = node.stored_bytes.saturating_sub(holding.stored_bytes());
                }
            }
        }
        Ok(())
    }

    /// Sets the bound that [`enter_window`](Self::enter_window) left at zero.
    pub(crate) fn set_oldest_held(&mut self, version: Version, reference: RefId) -> Result<()> {
        self.node_mut(version).map(|node| node.ledger.oldest_held = reference)
    }

    /// Makes sure that the change record has an object, or one of its windows, and that no fold can cancel the mark.
    pub(crate) fn insist_on_mark(&mut self, version: Version, object: Object, window: Option<u64>) -> Result<()> {
        let subject = (object, window.unwrap_or(OBJECT_PART));
        if self.mark(version, subject)?.is_some() || self.is_marked_whole(version, object)? {
            return Ok(());
        }
        self.set_mark(version, subject, None, Some(Mark::CHANGED))
    }

    /// As [`reclaim`](Self::reclaim), for ledgers that may name blocks which were freed long ago.
    pub(crate) fn reclaim_without_freeing(&mut self, version: Version, resume: Resume) -> Result<Option<Resume>> {
        let resume = self.reclaim(version, resume)?;
        self.released.clear();
        Ok(resume)
    }

    /// Sets the share count of up to [`WINDOW_BLOCKS`] blocks.
    pub(crate) fn set_extras(&mut self, extent: Extent, count: u64) -> Result<()> {
        let mask = u32::MAX >> (WINDOW_BLOCKS as u64 - extent.blocks);
        let blocks = Holding { reference: RefId(0), place: Place::Blocks(extent.start), mask };
        self.update_extras(blocks, |_, extra| *extra = count)
    }
}
