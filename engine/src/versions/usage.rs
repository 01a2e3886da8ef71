//! The bytes that only one version keeps alive.
//!
//! A block of a reference is seen by the held versions under its holder, less those under each version that lost it.
//! One pass from the leaves up carries the losses to their holders, so the cost follows the number of versions and of
//! losses, and not the amount of data.

use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeMap, BinaryHeap, HashMap};

use super::VersionTree;
use crate::extent::{Mask, RefBlocks, RefId};
use crate::index::Reader;
use crate::keys::{Table, numbers};
use crate::{Error, Result, Version};

/// A set of held versions, of which only the size and the member of a set of one can be told.
#[derive(Clone, Copy, Default)]
struct Viewers {
    count: i64,
    xor: u64,
}

impl Viewers {
    fn with(self, other: Self) -> Self {
        Self { count: self.count + other.count, xor: self.xor ^ other.xor }
    }

    fn without(self, other: Self) -> Self {
        self.with(Self { count: -other.count, ..other })
    }

    fn only(self) -> Option<Version> {
        (self.count == 1).then_some(Version(self.xor))
    }
}

/// Blocks of a reference that a version has dropped. There may be millions, so it is small.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
struct Loss {
    reference: RefId,
    mask: Mask,
    /// That version's place in the pass.
    loser: u32,
}

#[derive(Default)]
struct Subtree {
    viewers: Viewers,
    /// Of references that are held further up. The newest, whose holder is the nearest, comes first.
    losses: BinaryHeap<Loss>,
}

impl Subtree {
    /// Replaces `group` with the losses of the newest reference, unless that is older than `oldest`.
    fn pop_newest(&mut self, oldest: RefId, group: &mut Vec<Loss>) -> Option<RefId> {
        let reference = self.losses.peek().map(|loss| loss.reference).filter(|&newest| newest >= oldest)?;
        group.clear();
        while let Some(loss) = self.losses.peek_mut().filter(|loss| loss.reference == reference) {
            group.push(PeekMut::pop(loss));
        }
        Some(reference)
    }
}

/// The losses in every ledger. One scan costs far less than one for each version.
fn deadlists(globals: &dyn Reader) -> Result<BTreeMap<u64, Vec<Loss>>> {
    let (keys, mut lists) = (Table::Deadlist.range(&[]), BTreeMap::<_, Vec<_>>::new());
    let mut scan = globals.scan(&keys.start, &keys.end);
    while let Some((key, value)) = scan.next()? {
        let ([list, _], RefBlocks { reference, mask, .. }) = (numbers(key)?, RefBlocks::decode(key, value)?);
        lists.entry(list).or_default().push(Loss { reference, mask, loser: 0 });
    }
    Ok(lists)
}

fn miscounted() -> Error {
    Error::damaged("version record: its totals do not match its livelist")
}

/// For each held version, the bytes of the references that no other held version sees.
pub(crate) fn exclusive_bytes(tree: &VersionTree, globals: &dyn Reader) -> Result<HashMap<Version, u64>> {
    let mut exclusive: HashMap<_, u64> =
        tree.records().filter(|(_, record)| record.held).map(|(v, _)| (v, 0)).collect();
    let mut credit = |viewers: Viewers, bytes: u64| {
        if let Some(total) = viewers.only().and_then(|version| exclusive.get_mut(&version)) {
            *total = total.checked_add(bytes).ok_or_else(miscounted)?;
        }
        Ok::<_, Error>(())
    };
    let mut lists = deadlists(globals)?;
    let mut subtrees = HashMap::<Version, Subtree>::new();
    let (mut viewers_under, mut group) = (Vec::new(), Vec::new());
    for ((version, record), place) in tree.records().collect::<Vec<_>>().into_iter().rev().zip(0..) {
        let (mut subtree, ref_lists) = (subtrees.remove(&version).unwrap_or_default(), record.ref_lists);
        if record.held {
            subtree.viewers = subtree.viewers.with(Viewers { count: 1, xor: version.0 });
        }
        viewers_under.push(subtree.viewers);

        let (mut unlost_bytes, mut live_elsewhere) = (ref_lists.live_bytes, Vec::new());
        while ref_lists.live_count > 0
            && let Some(reference) = subtree.pop_newest(ref_lists.oldest_live, &mut group)
        {
            let key = ref_lists.key(Table::Livelist, reference);
            let Some(value) = globals.get(&key)? else {
                live_elsewhere.append(&mut group);
                continue;
            };
            let ref_blocks = RefBlocks::decode(&key, &value)?;
            unlost_bytes = unlost_bytes.checked_sub(ref_blocks.stored_bytes()).ok_or_else(miscounted)?;
            for block in (0..Mask::BITS).map(|bit| ref_blocks.only(1 << bit)).filter(|block| block.mask != 0) {
                let losers = group.iter().filter(|loss| loss.mask & block.mask != 0);
                let blind = losers.map(|loss| viewers_under[loss.loser as usize]);
                credit(blind.fold(subtree.viewers, Viewers::without), block.stored_bytes())?;
            }
        }
        credit(subtree.viewers, unlost_bytes)?;

        let Some(parent) = record.parent else { continue };
        let mut own = lists.remove(&ref_lists.list.0).filter(|_| subtree.viewers.count > 0).unwrap_or_default();
        own.iter_mut().for_each(|loss| loss.loser = place);
        let above = subtrees.entry(parent).or_default();
        above.viewers = above.viewers.with(subtree.viewers);
        for mut losses in [subtree.losses, live_elsewhere.into(), own.into()] {
            above.losses.append(&mut losses);
        }
    }
    Ok(exclusive)
}
