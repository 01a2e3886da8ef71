//! Keeping the contents of small objects in merge bases.
//!
//! A retired version that stays in the tree is the common ancestor of its children, or has been pinned as one. Hoisting
//! frees its blocks as soon as every child has replaced them, which is just when a three-way merge needs to read them.
//! So, if [`OpenOptions::keep_bases_bytes`](crate::OpenOptions::keep_bases_bytes) says so, hoisting leaves alone the
//! references of small objects until a write would otherwise be refused.
//!
//! Nothing about this is stored: an entry that has not been hoisted yet is a valid state of the lists. The first pass
//! of reclaim after an open finds the same references again.

use std::collections::BTreeMap;

use super::VersionTree;
use super::change_log::{ChangeEntry, OBJECT_PART};
use super::record::VersionRecord;
use crate::extent::{Place, RefBlocks, RefId, WINDOW_BYTES, Window};
use crate::index::{Index, Reader};
use crate::keys::{Table, numbers};
use crate::{Error, Result, Version};

/// A reference does not name its object, so telling which references are small takes a scan of a child's change log.
/// One scan serves as many references as the log has entries, within these bounds.
const LOOKAHEAD_ENTRIES: (u64, u64) = (4096, 1 << 18);

/// What hoisting has left alone, in all versions.
#[derive(Default)]
pub(crate) struct KeptBases {
    /// An object is small if it has no window with this index or a higher one. 0 keeps nothing.
    window_limit: u64,
    /// Whether to free a reference after all if the child has the same bytes in its place, as it does after dedup.
    pub(crate) frees_copies: bool,
    versions: BTreeMap<Version, KeptBase>,
    total_bytes: u64,
}

#[derive(Default)]
struct KeptBase {
    kept: BTreeMap<RefId, RefBlocks>,
    /// For the deadlist entries that the present pass will meet next, whether to keep each.
    lookahead: BTreeMap<RefId, bool>,
}

impl KeptBases {
    pub(crate) fn new(object_limit_bytes: u64) -> Self {
        Self { window_limit: object_limit_bytes.div_ceil(WINDOW_BYTES), ..Self::default() }
    }

    pub(crate) fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    /// The versions in which anything is kept.
    pub(crate) fn versions(&self) -> impl Iterator<Item = Version> + '_ {
        self.versions.iter().filter(|(_, base)| !base.kept.is_empty()).map(|(&version, _)| version)
    }

    /// Stops counting what a version keeps, because reclaim is about to free it.
    pub(crate) fn forget(&mut self, version: Version) {
        if let Some(base) = self.versions.remove(&version) {
            self.total_bytes -= base.kept.values().map(|kept| kept.stored_bytes()).sum::<u64>();
        }
        debug_assert!(self.total_bytes == 0 || !self.versions.is_empty());
    }

    /// Forgets every decision, so that the next pass over each version takes them again.
    pub(crate) fn forget_all(&mut self) {
        self.versions.clear();
        self.total_bytes = 0;
    }

    /// Frees the memory of a pass over a version. What it knows does not hold for losses that came after it.
    pub(super) fn end_pass(&mut self, version: Version) {
        match self.versions.get_mut(&version) {
            Some(base) if !base.kept.is_empty() => base.lookahead.clear(),
            _ => self.forget(version),
        }
    }

    /// `None` if nothing is to be kept.
    pub(super) fn keeper<'a>(&'a mut self, index: &'a dyn Index, version: Version) -> Option<BaseKeeper<'a>> {
        let &mut Self { window_limit, frees_copies, ref mut versions, ref mut total_bytes } = self;
        (window_limit > 0).then(|| BaseKeeper {
            index,
            version,
            window_limit,
            frees_copies,
            base: versions.entry(version).or_default(),
            total_bytes,
        })
    }
}

/// Decides what one step of hoisting leaves alone.
pub(super) struct BaseKeeper<'a> {
    index: &'a dyn Index,
    version: Version,
    window_limit: u64,
    frees_copies: bool,
    base: &'a mut KeptBase,
    total_bytes: &'a mut u64,
}

impl BaseKeeper<'_> {
    /// Whether an earlier step has decided to keep all these blocks.
    pub(super) fn already_keeps(&self, blocks: RefBlocks) -> bool {
        self.base.kept.get(&blocks.reference).is_some_and(|kept| blocks.mask & !kept.mask == 0)
    }

    /// Whether to leave alone blocks that are in the deadlists of `child` and all its siblings.
    pub(super) fn keeps(&mut self, blocks: RefBlocks, child: (Version, &VersionRecord)) -> Result<bool> {
        let reference = blocks.reference;
        // Inline contents are in the version's own window, and stay readable.
        if matches!(blocks.place, Place::Inline { .. }) {
            return Ok(false);
        }
        if !self.base.kept.contains_key(&reference) {
            let lookahead = &self.base.lookahead;
            if lookahead.range(..=reference).next().and(lookahead.range(reference..).next()).is_none() {
                match self.look_ahead(reference, child) {
                    // Damage must not keep space from being freed.
                    Ok(()) | Err(Error::Damaged(_)) => {}
                    Err(error) => {
                        self.base.lookahead.clear();
                        return Err(error);
                    }
                }
                self.base.lookahead.entry(reference).or_insert(false);
            }
            match self.base.lookahead.get(&reference) {
                Some(true) => {}
                Some(false) => return Ok(false),
                // It was lost after the scan. That commit has queued another pass, which will decide.
                None => return Ok(true),
            }
        }
        *self.total_bytes += blocks.stored_bytes();
        *self.total_bytes -= self.base.kept.insert(reference, blocks).map_or(0, RefBlocks::stored_bytes);
        Ok(true)
    }

    /// Classifies the entries of the child's deadlist from `start` on. The child has changed the windows that those
    /// references are in, so its change log names their objects.
    fn look_ahead(&mut self, start: RefId, (child_version, child): (Version, &VersionRecord)) -> Result<()> {
        let (globals, base) = (self.index.reader(Version::GLOBAL)?, self.index.reader(self.version)?);
        let copies_in = self.frees_copies.then(|| self.index.reader(child_version)).transpose()?;
        let (lookahead, keys) = (&mut self.base.lookahead, child.ref_lists.deadlist_from(start));
        lookahead.clear();
        let limit = child.change_log.count.clamp(LOOKAHEAD_ENTRIES.0, LOOKAHEAD_ENTRIES.1) as usize;
        let mut deadlist = globals.scan(&keys.start, &keys.end);
        while let Some((key, _)) = deadlist.next()?.filter(|_| lookahead.len() < limit) {
            lookahead.insert(RefId(numbers::<2>(key)?[1]), false);
        }

        let keys = Table::ChangeLog.range(&[child.change_log.list.0]);
        let (mut log, mut last_object) = (globals.scan(&keys.start, &keys.end), None);
        while let Some((key, value)) = log.next()? {
            let ([_list, object, part], change) = (numbers(key)?, ChangeEntry::decode(value)?);
            let replaces_data = change.before && (part < OBJECT_PART || change.whole);
            if replaces_data && last_object.replace(object) != Some(object) {
                for reference in references_to_keep(&*base, object, self.window_limit, copies_in.as_deref())? {
                    lookahead.entry(reference).and_modify(|keeps| *keeps = true);
                }
            }
        }
        Ok(())
    }
}

/// The references of an object in `base`, or none if it has a window at `window_limit` or beyond. Those whose bytes are
/// all the same in `copies_in` are left out.
fn references_to_keep(
    base: &dyn Reader,
    object: u64,
    window_limit: u64,
    copies_in: Option<&dyn Reader>,
) -> Result<Vec<RefId>> {
    let keys = Table::Windows.range(&[object]);
    let (mut windows, mut references) = (base.scan(&keys.start, &keys.end), Vec::new());
    while let Some((key, value)) = windows.next()? {
        if numbers::<2>(key)?[1] >= window_limit {
            return Ok(Vec::new());
        }
        let window = Window::decode(value)?;
        let copy = copies_in.map(|child| Window::decode(&child.get(key)?.unwrap_or_default())).transpose()?;
        let differs = |&index: &usize| copy.as_ref().is_none_or(|copy| copy.block(index) != window.block(index));
        references
            .extend((0..window.slots.len()).filter(differs).filter_map(|index| Some(window.slots[index]?.reference)));
    }
    references.dedup();
    Ok(references)
}

/// Whether blocks that a window of `version` names are still allocated: whether they are all in the livelist of that
/// version or of an ancestor. `tree` and `globals` are as of one commit.
pub(crate) fn is_allocated(
    tree: &VersionTree,
    globals: &dyn Reader,
    version: Version,
    blocks: RefBlocks,
) -> Result<bool> {
    let mut next = Some(version);
    while let Some(record) = next.map(|version| tree.record(version)).transpose()? {
        if let Some(key) = record.ref_lists.possible_key(Table::Livelist, blocks.reference)
            && let Some(value) = globals.get(&key)?
        {
            return Ok(blocks.mask & !RefBlocks::decode(&key, &value)?.mask == 0);
        }
        next = record.parent;
    }
    Ok(false)
}
