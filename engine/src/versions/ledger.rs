//! Which references each version gained and lost.
//!
//! Each block of a live reference is *held* by exactly one version, the first that saw it. A descendant that no longer
//! sees it has *lost* it. A version sees what it and its ancestors hold, less what they have lost. When the holder
//! itself drops a block, no version can see it, and the reference lets go of it.

use super::Edit;
use super::node::{Ledger, adjust};
use crate::codec::{Decoder, Encode};
use crate::extent::{Holding, Mask, Place, RefId};
use crate::keys::{Table, numbers};
use crate::types::BlockAddr;
use crate::{Result, Version};

impl Holding {
    fn encode(self) -> Vec<u8> {
        let mut out = Vec::with_capacity(16);
        match self.place {
            Place::Blocks(base) => [self.mask.into(), base.0],
            Place::Inline { stored_bytes } => [0, stored_bytes.into()],
        }
        .into_iter()
        .for_each(|field| out.put_varint(field));
        out
    }

    /// Decodes a record of [`Table::Held`] or [`Table::Lost`].
    pub(crate) fn decode(key: &[u8], value: &[u8]) -> Result<Self> {
        let [_book, reference] = numbers(key)?.map(RefId);
        let mut decoder = Decoder::new(value, "ledger record");
        let holding = match decoder.narrow::<Mask>()? {
            0 => Self { reference, place: Place::Inline { stored_bytes: decoder.narrow()? }, mask: 1 },
            mask => Self { reference, place: Place::Blocks(BlockAddr(decoder.varint()?)), mask },
        };
        decoder.finish().map(|()| holding)
    }
}

impl Ledger {
    pub(super) fn key(&self, side: Table, reference: RefId) -> Vec<u8> {
        side.key(&[self.book.0, reference.0])
    }

    /// The key of a reference on one side, unless the totals show that there is no such record.
    pub(crate) fn possible_key(&self, side: Table, reference: RefId) -> Option<Vec<u8>> {
        let possible = if side == Table::Held { self.may_hold(reference) } else { self.lost_count > 0 };
        possible.then(|| self.key(side, reference))
    }
}

impl Edit<'_> {
    /// A version sees a new reference. Unless it is `fresh`, another reference has its blocks too.
    pub(crate) fn gain(&mut self, version: Version, holding: Holding, fresh: bool) -> Result<()> {
        if !fresh {
            self.share_blocks(holding)?;
        }
        adjust(&mut self.node_mut(version)?.stored_bytes, 0u64, holding.stored_bytes());
        self.set_entry(version, Table::Held, holding.only(0), holding.mask)
    }

    /// A version no longer sees part of a reference.
    pub(crate) fn lose(&mut self, version: Version, holding: Holding) -> Result<()> {
        adjust(&mut self.node_mut(version)?.stored_bytes, holding.stored_bytes(), 0u64);
        self.record_loss(version, holding)
    }

    /// The record at `key`, unless this edit has removed it.
    pub(super) fn entry_at(&mut self, key: &[u8]) -> Result<Option<Holding>> {
        self.tables.get(key)?.map(|value| Holding::decode(key, value)).transpose()
    }

    /// What one side of a version's ledger has of the same reference as `like`, which may be nothing.
    pub(super) fn entry(&mut self, version: Version, side: Table, like: Holding) -> Result<Holding> {
        let key = self.node(version)?.ledger.possible_key(side, like.reference);
        Ok(key.map_or(Ok(None), |key| self.entry_at(&key))?.unwrap_or(like.only(0)))
    }

    /// Replaces the entry `old` by one with another mask.
    pub(super) fn set_entry(&mut self, version: Version, side: Table, old: Holding, mask: Mask) -> Result<()> {
        let new = Holding { mask, ..old };
        let ledger = &mut self.node_mut(version)?.ledger;
        if side == Table::Held {
            if !ledger.may_hold(new.reference) {
                ledger.oldest_held = new.reference;
            }
            adjust(&mut ledger.held_count, old.mask != 0, mask != 0);
            adjust(&mut ledger.held_bytes, old.stored_bytes(), new.stored_bytes());
        } else {
            adjust(&mut ledger.lost_count, old.mask != 0, mask != 0);
        }
        let key = ledger.key(side, new.reference);
        self.tables.set(key, (mask != 0).then(|| new.encode()));
        Ok(())
    }

    /// Enters a loss in a version's ledger, where it cancels what the version holds.
    pub(super) fn record_loss(&mut self, version: Version, loss: Holding) -> Result<()> {
        let held = self.entry(version, Table::Held, loss)?;
        if held.mask != 0 {
            self.set_entry(version, Table::Held, held, held.mask & !loss.mask)?;
            return self.drop_blocks(held.only(loss.mask));
        }
        let lost = self.entry(version, Table::Lost, loss)?;
        self.set_entry(version, Table::Lost, lost, lost.mask | loss.mask)
    }

    /// Enters a holding of a version's parent or child in its ledger, where it cancels what the version lost.
    pub(super) fn record_holding(&mut self, version: Version, holding: Holding) -> Result<()> {
        let lost = self.entry(version, Table::Lost, holding)?;
        if lost.mask != 0 {
            self.set_entry(version, Table::Lost, lost, 0)?;
            self.drop_blocks(holding.only(lost.mask))?;
        }
        match holding.mask & !lost.mask {
            0 => Ok(()),
            kept => self.set_entry(version, Table::Held, holding.only(0), kept),
        }
    }
}
