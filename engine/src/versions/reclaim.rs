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

use super::Edit;
use super::marks::{Mark, OBJECT_PART};
use super::node::{Book, Node};
use crate::codec::successor;
use crate::keys::{Table, numbers};
use crate::{Object, Result, Version};

/// About how many records one step moves.
const STEP_RECORDS: usize = 256;

/// The last keys that a step looked at. The next starts there, and does not wade through what has been deleted.
#[derive(Clone, Debug, Default)]
pub(crate) struct Resume {
    held: Vec<u8>,
    lost: Vec<u8>,
    marks: Vec<u8>,
}

impl Edit<'_> {
    /// Does one step for a retired version, and returns where to go on if there is more.
    pub(crate) fn reclaim(&mut self, version: Version, mut resume: Resume) -> Result<Option<Resume>> {
        let Ok(node) = self.node(version) else { return Ok(None) };
        let done = match self.tree.children(version).next() {
            _ if node.held => true,
            _ if !node.is_doomed() => self.hoist(version, &mut resume.lost)?,
            Some(child) => self.fold(version, child, &mut resume)?,
            None => self.drop_leaf(version, &mut resume)?,
        };
        Ok((!done).then_some(resume))
    }

    /// The next keys of a book, from where the last step stopped if that was in this book.
    fn next_keys(&mut self, table: Table, book: Book, resume: &mut Vec<u8>) -> Result<Vec<Vec<u8>>> {
        let mut range = table.range(&[book.0]);
        if range.contains(resume) {
            range.start = successor(resume);
        }
        let keys = self.tables.keys(&range, STEP_RECORDS)?;
        *resume = keys.last().cloned().unwrap_or_default();
        Ok(keys)
    }

    /// As [`next_keys`](Self::next_keys), but starts again at the end. No keys means that the book is empty.
    fn any_keys(&mut self, table: Table, book: Book, resume: &mut Vec<u8>) -> Result<Vec<Vec<u8>>> {
        let keys = self.next_keys(table, book, resume)?;
        if keys.is_empty() { self.next_keys(table, book, resume) } else { Ok(keys) }
    }

    /// Takes some entries out of a ledger, and passes them to `to` or to nobody. Returns whether it is now empty.
    fn drain_ledger(&mut self, from: Version, to: Option<Version>, resume: &mut Resume) -> Result<bool> {
        let ledger = self.node(from)?.ledger;
        let mut sides = [(Table::Lost, ledger.lost_count), (Table::Held, ledger.held_count)].into_iter();
        // A child that is being written adds to both sides, so a step that empties the first goes on to the second.
        while let Some((side, _)) = sides.find(|&(_, count)| count > 0) {
            let keys = self.any_keys(
                side,
                ledger.book,
                if side == Table::Held { &mut resume.held } else { &mut resume.lost },
            )?;
            for key in &keys {
                let Some(entry) = self.entry_at(key)? else { continue };
                self.set_entry(from, side, entry, 0)?;
                match (side, to) {
                    (Table::Held, Some(to)) => self.record_holding(to, entry)?,
                    (Table::Held, None) => self.drop_blocks(entry)?,
                    (_, Some(to)) => self.record_loss(to, entry)?,
                    (_, None) => {}
                }
            }
            let left = &mut self.node_mut(from)?.ledger;
            let count = if side == Table::Held { &mut left.held_count } else { &mut left.lost_count };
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
    fn drain_marks(&mut self, from: Version, to: Option<Version>, resume: &mut Vec<u8>) -> Result<bool> {
        let marks = self.node(from)?.marks;
        if marks.count == 0 {
            return Ok(true);
        }
        let keys = self.any_keys(Table::Marks, marks.book, resume)?;
        if keys.is_empty() {
            self.node_mut(from)?.marks.count = 0;
        }
        for key in keys {
            let [_book, object, part] = numbers(&key)?;
            let subject = (Object(object), part);
            let mark = self.mark(from, subject)?;
            if let Some(to) = to {
                if mark.is_some_and(|mark| mark.whole) && !self.drop_window_marks(to, Object(object))? {
                    *resume = Table::Marks.key(&[marks.book.0, object]);
                    break;
                }
                if part == OBJECT_PART || !self.is_marked_whole(to, Object(object))? {
                    let other = self.mark(to, subject)?;
                    let both = if from < to { Mark::compose(mark, other) } else { Mark::compose(other, mark) };
                    self.set_mark(to, subject, other, both)?;
                }
            }
            self.set_mark(from, subject, mark, None)?;
        }
        Ok(self.node(from)?.marks.count == 0)
    }

    /// Removes marks that a whole mark makes needless. Returns whether none is left.
    fn drop_window_marks(&mut self, version: Version, object: Object) -> Result<bool> {
        let book = self.node(version)?.marks.book;
        let range = Table::Marks.key(&[book.0, object.0])..Table::Marks.key(&[book.0, object.0, OBJECT_PART]);
        let keys = self.tables.keys(&range, STEP_RECORDS)?;
        let mut removed_count = 0;
        for key in &keys {
            let [_book, _object, part] = numbers(key)?;
            let mark = self.mark(version, (object, part))?;
            self.set_mark(version, (object, part), mark, None)?;
            removed_count += usize::from(mark.is_some());
        }
        Ok(removed_count < STEP_RECORDS)
    }

    fn drop_leaf(&mut self, version: Version, resume: &mut Resume) -> Result<bool> {
        if !self.drain_ledger(version, None, resume)? || !self.drain_marks(version, None, &mut resume.marks)? {
            return Ok(false);
        }
        if let Some(parent) = self.node(version)?.parent {
            self.node_mut(parent)?.children -= 1;
        }
        self.remove_node(version);
        Ok(true)
    }

    fn fold(&mut self, version: Version, child: Version, resume: &mut Resume) -> Result<bool> {
        let (upper, lower) = (self.node(version)?, self.node(child)?);
        let direction = |up: bool| if up { (child, version) } else { (version, child) };
        let (from, to) = direction(lower.ledger.count() <= upper.ledger.count());
        if !self.drain_ledger(from, Some(to), resume)? {
            return Ok(false);
        }
        let ledger = self.node(to)?.ledger;

        // The child is about to be a root if the parent is one, and roots keep no marks.
        let (from, to) = direction(upper.parent.is_none() || lower.marks.count <= upper.marks.count);
        if !self.drain_marks(from, upper.parent.and(Some(to)), &mut resume.marks)? {
            return Ok(false);
        }
        let marks = self.node(to)?.marks;

        *self.node_mut(child)? = Node { parent: upper.parent, ledger, marks, ..lower };
        self.remove_node(version);
        Ok(true)
    }

    fn hoist(&mut self, version: Version, resume: &mut Vec<u8>) -> Result<bool> {
        let tree = self.tree;
        let mut smallest = None::<Node>;
        for child in tree.children(version) {
            let child = *tree.node(child)?;
            if child.ledger.lost_count == 0 {
                return Ok(true);
            }
            smallest = smallest.filter(|node| node.ledger.lost_count <= child.ledger.lost_count).or(Some(child));
        }
        let Some(smallest) = smallest else { return Ok(true) };
        let keys = self.next_keys(Table::Lost, smallest.ledger.book, resume)?;
        for key in &keys {
            let Some(mut common) = self.entry_at(key)? else { continue };
            for child in tree.children(version) {
                common = common.only(self.entry(child, Table::Lost, common)?.mask);
                if common.mask == 0 {
                    break;
                }
            }
            if common.mask != 0 {
                for child in tree.children(version) {
                    let lost = self.entry(child, Table::Lost, common)?;
                    self.set_entry(child, Table::Lost, lost, lost.mask & !common.mask)?;
                }
                self.record_loss(version, common)?;
            }
            if self.tables.touched_count() > 4 * STEP_RECORDS {
                resume.clone_from(key);
                return Ok(false);
            }
        }
        Ok(keys.len() < STEP_RECORDS)
    }
}
