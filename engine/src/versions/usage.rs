//! Exclusive usage: the bytes that deleting one version would free.
//!
//! The *viewers* of a block are the held versions at or below the version whose livelist has it, except those at or
//! below each version whose deadlist has it. The block is exclusive to a version if that is its only viewer.
//!
//! One pass goes from the leaves to the roots, and carries each deadlist entry up to the version whose livelist has its
//! reference. Blocks in no deadlist need no lookup, since the livelist's total covers them. So the cost follows the
//! number of versions and of deadlist entries, and not the amount of data.

use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeMap, BinaryHeap, HashMap};

use super::VersionTree;
use crate::extent::{Mask, RefBlocks, RefId};
use crate::index::Reader;
use crate::keys::{Table, numbers};
use crate::{Error, Result, Version};

/// A set of held versions, as its size and the XOR of their numbers. That is enough to name the member of a set of one.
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

/// A deadlist entry. There may be millions, so it is kept small.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
struct Loss {
    reference: RefId,
    mask: Mask,
    /// The position in the pass of the version whose deadlist it is in.
    loser: u32,
}

#[derive(Default)]
struct Subtree {
    viewers: Viewers,
    /// Its deadlist entries whose references were created further up. The newest comes first, since its creator is
    /// nearest.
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

/// Every deadlist, by its number. One scan of the table costs far less than one for each version.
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

/// The bytes in the livelist of a version, and in those of the retired ancestors that only it descends from.
pub(crate) fn unshared_bytes(tree: &VersionTree, version: Version) -> Result<(u64, u64)> {
    // A retired leaf, such as a draft that was given up, sees nothing, though reclaim has yet to remove it.
    let is_dead = |version| tree.record(version).is_ok_and(|record| !record.held && record.children == 0);
    let (own, mut inherited) = (tree.record(version)?, 0_u64);
    let (mut child, mut above) = (version, own.parent);
    while let Some(parent) = above {
        let record = tree.record(parent)?;
        if record.held || !tree.children(parent).all(|other| other == child || is_dead(other)) {
            break;
        }
        inherited = inherited.saturating_add(record.ref_lists.live_bytes);
        (child, above) = (parent, record.parent);
    }
    Ok((own.ref_lists.live_bytes, inherited))
}
