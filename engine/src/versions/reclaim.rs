//! Taking retired versions apart.
//!
//! What happens to a retired version depends on its children:
//!
//! - With none it is *dropped*: what it holds is freed, and its books are emptied.
//! - With one it is *folded*: the records of the smaller book move into the larger, and the child takes its place.
//! - With several, or with a pin, it stays, and what all its children have lost is *hoisted* into its own ledger.
//!
//! A loss that meets its holding frees blocks. Every step moves a few records and leaves books that are valid as they
//! stand. So a step needs no state to survive a crash, and the child may be written, cloned or retired between steps.

use super::Accounting;
use super::change_log::{ChangeEntry, OBJECT_PART};
use super::record::{ListId, VersionRecord};
use crate::codec::successor;
use crate::keys::{Table, numbers};
use crate::{Object, Result, Version};

/// About how many records one step moves.
const STEP_RECORDS: usize = 256;

/// The last keys that a step looked at. The next starts there, and does not wade through what has been deleted.
#[derive(Clone, Debug, Default)]
pub(crate) struct ReclaimCursor {
    held: Vec<u8>,
    lost: Vec<u8>,
    change_log: Vec<u8>,
}

/// Does one step of reclaim for a retired version. Returns where the next step starts, unless this was the last.
pub(crate) fn reclaim(
    accounting: &mut Accounting<'_>,
    version: Version,
    mut resume: ReclaimCursor,
) -> Result<Option<ReclaimCursor>> {
    let Ok(record) = accounting.record(version) else { return Ok(None) };
    let first_child = accounting.tree.children(version).next();
    let mut reclaimer = Reclaimer { accounting };
    let done = match first_child {
        _ if record.held => true,
        _ if !record.is_removable() => reclaimer.hoist(version, &mut resume.lost)?,
        Some(child) => reclaimer.fold(version, child, &mut resume)?,
        None => reclaimer.drop_leaf(version, &mut resume)?,
    };
    Ok((!done).then_some(resume))
}

/// One step of reclaim, which makes its changes in the accounting of one commit.
struct Reclaimer<'a, 'b> {
    accounting: &'a mut Accounting<'b>,
}

impl Reclaimer<'_, '_> {
    /// The next keys of a book, from where the last step stopped if that was in this book.
    fn next_keys(&mut self, table: Table, list: ListId, resume: &mut Vec<u8>) -> Result<Vec<Vec<u8>>> {
        let mut range = table.range(&[list.0]);
        if range.contains(resume) {
            range.start = successor(resume);
        }
        let keys = self.accounting.overlay.keys(&range, STEP_RECORDS)?;
        *resume = keys.last().cloned().unwrap_or_default();
        Ok(keys)
    }

    /// As [`next_keys`](Self::next_keys), but starts again at the end. No keys means that the book is empty.
    fn any_keys(&mut self, table: Table, list: ListId, resume: &mut Vec<u8>) -> Result<Vec<Vec<u8>>> {
        let keys = self.next_keys(table, list, resume)?;
        if keys.is_empty() { self.next_keys(table, list, resume) } else { Ok(keys) }
    }

    /// Takes some entries out of a ledger, and passes them to `to` or to nobody. Returns whether it is now empty.
    fn drain_ref_lists(&mut self, from: Version, to: Option<Version>, resume: &mut ReclaimCursor) -> Result<bool> {
        let ref_lists = self.accounting.record(from)?.ref_lists;
        let mut sides = [(Table::Deadlist, ref_lists.dead_count), (Table::Livelist, ref_lists.live_count)].into_iter();
        // A child that is being written adds to both sides, so a step that empties the first goes on to the second.
        while let Some((side, _)) = sides.find(|&(_, count)| count > 0) {
            let keys = self.any_keys(
                side,
                ref_lists.list,
                if side == Table::Livelist { &mut resume.held } else { &mut resume.lost },
            )?;
            for key in &keys {
                let Some(entry) = self.accounting.entry_at(key)? else { continue };
                self.accounting.set_entry(from, side, entry, 0)?;
                match (side, to) {
                    (Table::Livelist, Some(to)) => self.accounting.add_to_livelist(to, entry)?,
                    (Table::Livelist, None) => self.accounting.drop_blocks(entry)?,
                    (_, Some(to)) => self.accounting.add_to_deadlist(to, entry)?,
                    (_, None) => {}
                }
            }
            let left = &mut self.accounting.record_mut(from)?.ref_lists;
            let count = if side == Table::Livelist { &mut left.live_count } else { &mut left.dead_count };
            if keys.is_empty() {
                // A total that is too high, which only damage causes, must not keep reclaim going for ever.
                *count = 0;
            } else if *count > 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Takes some marks out of a change record, and passes them to a parent or child, or to nobody.
    /// Returns whether it is now empty.
    fn drain_change_log(&mut self, from: Version, to: Option<Version>, resume: &mut Vec<u8>) -> Result<bool> {
        let change_log = self.accounting.record(from)?.change_log;
        if change_log.count == 0 {
            return Ok(true);
        }
        let keys = self.any_keys(Table::ChangeLog, change_log.list, resume)?;
        if keys.is_empty() {
            self.accounting.record_mut(from)?.change_log.count = 0;
        }
        for key in keys {
            let [_book, object, part] = numbers(&key)?;
            let subject = (Object(object), part);
            let change = self.accounting.change(from, subject)?;
            if let Some(to) = to {
                if change.is_some_and(|change| change.whole) && !self.drop_window_changes(to, Object(object))? {
                    *resume = Table::ChangeLog.key(&[change_log.list.0, object]);
                    break;
                }
                if part == OBJECT_PART || !self.accounting.is_logged_whole(to, Object(object))? {
                    let other = self.accounting.change(to, subject)?;
                    let both = if from < to {
                        ChangeEntry::compose(change, other)
                    } else {
                        ChangeEntry::compose(other, change)
                    };
                    self.accounting.set_change(to, subject, other, both)?;
                }
            }
            self.accounting.set_change(from, subject, change, None)?;
        }
        Ok(self.accounting.record(from)?.change_log.count == 0)
    }

    /// Removes marks that a whole mark makes needless. Returns whether none is left.
    fn drop_window_changes(&mut self, version: Version, object: Object) -> Result<bool> {
        let list = self.accounting.record(version)?.change_log.list;
        let range = Table::ChangeLog.key(&[list.0, object.0])..Table::ChangeLog.key(&[list.0, object.0, OBJECT_PART]);
        let keys = self.accounting.overlay.keys(&range, STEP_RECORDS)?;
        let mut removed_count = 0;
        for key in &keys {
            let [_book, _object, part] = numbers(key)?;
            let change = self.accounting.change(version, (object, part))?;
            self.accounting.set_change(version, (object, part), change, None)?;
            removed_count += usize::from(change.is_some());
        }
        Ok(removed_count < STEP_RECORDS)
    }

    fn drop_leaf(&mut self, version: Version, resume: &mut ReclaimCursor) -> Result<bool> {
        if !self.drain_ref_lists(version, None, resume)?
            || !self.drain_change_log(version, None, &mut resume.change_log)?
        {
            return Ok(false);
        }
        if let Some(parent) = self.accounting.record(version)?.parent {
            self.accounting.record_mut(parent)?.children -= 1;
        }
        self.accounting.remove_record(version);
        Ok(true)
    }

    fn fold(&mut self, version: Version, child: Version, resume: &mut ReclaimCursor) -> Result<bool> {
        let (upper, lower) = (self.accounting.record(version)?, self.accounting.record(child)?);
        let direction = |up: bool| if up { (child, version) } else { (version, child) };
        let (from, to) = direction(lower.ref_lists.count() <= upper.ref_lists.count());
        if !self.drain_ref_lists(from, Some(to), resume)? {
            return Ok(false);
        }
        let ref_lists = self.accounting.record(to)?.ref_lists;

        // The child is about to be a root if the parent is one, and roots keep no marks.
        let (from, to) = direction(upper.parent.is_none() || lower.change_log.count <= upper.change_log.count);
        if !self.drain_change_log(from, upper.parent.and(Some(to)), &mut resume.change_log)? {
            return Ok(false);
        }
        let change_log = self.accounting.record(to)?.change_log;

        *self.accounting.record_mut(child)? = VersionRecord { parent: upper.parent, ref_lists, change_log, ..lower };
        self.accounting.remove_record(version);
        Ok(true)
    }

    fn hoist(&mut self, version: Version, resume: &mut Vec<u8>) -> Result<bool> {
        let tree = self.accounting.tree;
        let mut smallest = None::<VersionRecord>;
        for child in tree.children(version) {
            let child = *tree.record(child)?;
            if child.ref_lists.dead_count == 0 {
                return Ok(true);
            }
            smallest =
                smallest.filter(|record| record.ref_lists.dead_count <= child.ref_lists.dead_count).or(Some(child));
        }
        let Some(smallest) = smallest else { return Ok(true) };
        let keys = self.next_keys(Table::Deadlist, smallest.ref_lists.list, resume)?;
        for key in &keys {
            let Some(mut common) = self.accounting.entry_at(key)? else { continue };
            for child in tree.children(version) {
                common = common.only(self.accounting.entry(child, Table::Deadlist, common)?.mask);
                if common.mask == 0 {
                    break;
                }
            }
            if common.mask != 0 {
                for child in tree.children(version) {
                    let lost = self.accounting.entry(child, Table::Deadlist, common)?;
                    self.accounting.set_entry(child, Table::Deadlist, lost, lost.mask & !common.mask)?;
                }
                self.accounting.add_to_deadlist(version, common)?;
            }
            if self.accounting.overlay.touched_count() > 4 * STEP_RECORDS {
                resume.clone_from(key);
                return Ok(false);
            }
        }
        Ok(keys.len() < STEP_RECORDS)
    }
}
