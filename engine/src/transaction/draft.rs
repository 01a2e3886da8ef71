//! The windows that a transaction has read or changed: its read set and its write set.
//!
//! The accounting is derived from the difference between a window's old and new contents. So a commit is valid only if
//! every window that the transaction read is still the stored one.

use std::collections::BTreeMap;
use std::ops::Range;

use super::changes::Changes;
use super::{AccountingOp, Transaction};
use crate::index::{Index, Reader};
use crate::keys::WindowId;
use crate::{Error, Object, Result, Version, Window};

struct WindowDraft {
    /// The record as it was read, which is empty if there was none.
    original: Vec<u8>,
    /// The record as the transaction has left it, if it has changed it.
    current: Option<Vec<u8>>,
    /// Whether `current` has yet to be added to the batch.
    pending: bool,
}

#[derive(Default)]
pub(super) struct WindowDrafts(BTreeMap<WindowId, WindowDraft>);

impl WindowDrafts {
    /// The indexes of the windows of an object that are here.
    pub(super) fn indexes(&self, version: Version, object: Object, indexes: Range<u64>) -> impl Iterator<Item = u64> {
        let id = |index| WindowId { version, object, index };
        self.0.range(id(indexes.start)..id(indexes.end)).map(|(id, _)| id.index)
    }

    pub(super) fn remember(&mut self, id: WindowId, original: Vec<u8>) {
        self.0.entry(id).or_insert(WindowDraft { original, current: None, pending: false });
    }

    pub(super) fn write_to(&mut self, changes: &mut Changes) {
        for (id, draft) in self.0.iter_mut().filter(|(_, draft)| draft.pending) {
            changes.batch.set(id.version, &id.key(), draft.current.as_deref().filter(|record| !record.is_empty()));
            draft.pending = false;
        }
    }

    pub(super) fn check_unchanged(&self, index: &dyn Index) -> Result<()> {
        let mut last: Option<(Version, Box<dyn Reader>)> = None;
        for (id, draft) in &self.0 {
            let reader = match last.take() {
                Some((version, reader)) if version == id.version => reader,
                _ => index.reader(id.version)?,
            };
            if reader.get(&id.key())?.unwrap_or_default() != draft.original {
                return Err(Error::Conflict);
            }
            last = Some((id.version, reader));
        }
        Ok(())
    }
}

impl Transaction {
    /// A window with this transaction's changes.
    pub(super) fn window(&mut self, id: WindowId) -> Result<Window> {
        if let Some(draft) = self.drafts.0.get(&id) {
            return Window::decode(draft.current.as_ref().unwrap_or(&draft.original));
        }
        let view = self.view(id.version)?;
        view.require_held()?;
        let record = view.reader.get(&id.key())?.unwrap_or_default();
        let window = Window::decode(&record);
        self.drafts.remember(id, record);
        window
    }

    /// Replaces a window that [`window`](Self::window) returned, and returns the change in allocated bytes. With
    /// `fresh`, the new references have newly allocated blocks. Without, they share the blocks of other references.
    pub(super) fn replace_window(&mut self, id: WindowId, old: &Window, new: &Window, fresh: bool) -> i64 {
        let Some(draft) = self.drafts.0.get_mut(&id).filter(|_| old != new) else { return 0 };
        let record = draft.current.insert(Vec::with_capacity(draft.original.len() + 64));
        new.encode(record);
        draft.pending = true;

        let version = id.version;
        self.will_write(version);
        let added_bytes = new.logical_bytes() as i64 - old.logical_bytes() as i64;
        self.ops.push(AccountingOp::Window { id, before: !old.is_empty(), after: !new.is_empty(), added_bytes });
        // Gains come first, so that a block that moves within the window is never without a reference.
        self.ops.extend(new.references_not_in(old).into_iter().map(|ref_blocks| AccountingOp::Gain {
            version,
            ref_blocks,
            fresh,
        }));
        self.ops
            .extend(old.references_not_in(new).into_iter().map(|ref_blocks| AccountingOp::Lose(version, ref_blocks)));
        new.allocated_bytes() as i64 - old.allocated_bytes() as i64
    }
}
