//! The bytes that only one version keeps alive.
//!
//! A block of a reference is seen by the held versions under its holder, less those under each version that lost it.
//! One pass from the leaves up carries the losses to their holders, so the cost follows the number of versions and of
//! losses, and not the amount of data.

use std::collections::{BTreeMap, HashMap};
use std::mem;

use super::Tree;
use crate::extent::{Holding, Mask, RefId};
use crate::index::Reader;
use crate::keys::Table;
use crate::{Result, Version};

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

#[derive(Default)]
struct Subtree {
    viewers: Viewers,
    /// For references that are held further up: who in this subtree does not see which blocks.
    losses: BTreeMap<RefId, Vec<(Mask, Viewers)>>,
}

impl Subtree {
    fn absorb(&mut self, mut other: Self) {
        self.viewers = self.viewers.with(other.viewers);
        if self.losses.len() < other.losses.len() {
            mem::swap(&mut self.losses, &mut other.losses);
        }
        for (reference, losses) in other.losses {
            self.losses.entry(reference).or_default().extend(losses);
        }
    }
}

/// For each held version, the bytes of the references that no other held version sees.
pub(crate) fn exclusive_bytes(tree: &Tree, globals: &dyn Reader) -> Result<HashMap<Version, u64>> {
    let mut exclusive: HashMap<_, u64> = tree.nodes().filter(|(_, node)| node.held).map(|(v, _)| (v, 0)).collect();
    let mut credit = |viewers: Viewers, bytes: u64| {
        if let Some(total) = viewers.only().and_then(|version| exclusive.get_mut(&version)) {
            *total = total.saturating_add(bytes);
        }
    };
    let mut subtrees = HashMap::<Version, Subtree>::new();
    for (version, node) in tree.nodes().rev() {
        let (mut subtree, ledger) = (subtrees.remove(&version).unwrap_or_default(), node.ledger);
        if node.held {
            subtree.viewers = subtree.viewers.with(Viewers { count: 1, xor: version.0 });
        }
        let mut unlost_bytes = ledger.held_bytes;
        let candidates = (ledger.held_count > 0).then(|| subtree.losses.split_off(&ledger.oldest_held));
        for (reference, losses) in candidates.unwrap_or_default() {
            let key = ledger.key(Table::Held, reference);
            let Some(value) = globals.get(&key)? else {
                subtree.losses.insert(reference, losses);
                continue;
            };
            let holding = Holding::decode(&key, &value)?;
            unlost_bytes = unlost_bytes.saturating_sub(holding.stored_bytes());
            for block in (0..Mask::BITS).map(|bit| holding.only(1 << bit)).filter(|block| block.mask != 0) {
                let losers = losses.iter().filter(|(mask, _)| mask & block.mask != 0);
                credit(losers.fold(subtree.viewers, |all, &(_, lost)| all.without(lost)), block.stored_bytes());
            }
        }
        credit(subtree.viewers, unlost_bytes);

        let Some(parent) = node.parent else { continue };
        if ledger.lost_count > 0 && subtree.viewers.count > 0 {
            let keys = Table::Lost.range(&[ledger.book.0]);
            let mut scan = globals.scan(&keys.start, &keys.end);
            while let Some((key, value)) = scan.next()? {
                let loss = Holding::decode(key, value)?;
                subtree.losses.entry(loss.reference).or_default().push((loss.mask, subtree.viewers));
            }
        }
        subtrees.entry(parent).or_default().absorb(subtree);
    }
    Ok(exclusive)
}
