//! Reads arrays from the device, heals them, and compares what they hold with what is recorded of them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Stratified;
use super::array::{Array, LostKeys};
use super::counts::Tally;
use super::cursor::ArrayCursor;
use super::entry::{Item, for_each_nested};
use super::fetch::Storage;
use super::filter::KeyHash;
use super::head::{Head, Span};
use super::ids::{ArrayId, CompactionId, IdMap, Tag};
use super::invariants::check_shape;
use super::leaf::Position;
use super::merging::Input;
use super::segment::{Segment, Stored};
use super::state::{State, extents};
use super::tree::NO_NODE;
use super::{heal, parity};
use crate::device::AlignedBuf;
use crate::index::{Finding, LostRange};
use crate::types::checksum;
use crate::{BLOCK_BYTES, Error, Result, Version};

/// After a compaction, a paranoid index checks its whole state if it has no more tags than this, and else now and then.
const CHECKED_TAGS: u64 = 256;

/// A segment as it should be, as far as parity can tell.
struct Restored {
    bytes: AlignedBuf,
    /// `None` if it is lost.
    head: Option<Head>,
    was_healed: bool,
}

fn restore(storage: &Storage, stored: &Stored) -> Result<Restored> {
    let store = &*storage.store;
    let mut bytes = heal::salvage(store, stored, 0..stored.placement.blocks() as usize, &mut None)?;
    let (mut was_healed, mut is_whole) = (false, true);
    let mut heal_span = |bytes: &mut [u8], span: Span| {
        if checksum(&bytes[span.bytes()]) != span.checksum {
            match storage.for_bulk(&[]).giving_up().heal(stored, span) {
                Ok(healed) => bytes[span.bytes()].copy_from_slice(&healed),
                Err(Error::Damaged(_)) => is_whole = false,
                Err(error) => return Err(error),
            }
            was_healed |= checksum(&bytes[span.bytes()]) == span.checksum;
        }
        Ok(())
    };
    heal_span(&mut bytes, stored.head)?;
    let head = Some(&bytes[stored.head.bytes()]).filter(|head| checksum(head) == stored.head.checksum);
    let head = head.and_then(|head| Head::decode(head, stored.head.start).ok());
    if let Some(Head { leaves, .. }) = &head {
        (0..leaves.len()).try_for_each(|leaf| heal_span(&mut bytes, leaves.span(leaf)))?;
    }
    if is_whole && head.is_some() {
        // No checksum covers the padding and the parity.
        let right = parity::protect(&bytes[..stored.head.end as usize]);
        for (block, (right, found)) in right.chunks(BLOCK_BYTES).zip(bytes.chunks(BLOCK_BYTES)).enumerate() {
            if right != found {
                heal::write_back(store, stored, block, right)?;
                was_healed = true;
            }
        }
    }
    Ok(Restored { bytes, head, was_healed })
}

/// One array, as it is read.
struct Audit<'a> {
    array: &'a Array,
    tally: Tally,
    lost: Vec<LostKeys>,
    faults: BTreeSet<&'static str>,
}

impl Audit<'_> {
    fn read_segment(
        &mut self,
        storage: &Storage,
        segment: &Arc<Segment>,
        report: &mut dyn FnMut(Finding),
    ) -> Result<()> {
        let (mut preloaded, mut head) = (Vec::new(), None);
        if let Some(stored) = segment.stored() {
            let restored = restore(storage, stored)?;
            if restored.was_healed {
                report(Finding::Healed(stored.describe()));
            }
            if restored.head.is_none() {
                self.lost.extend(LostKeys { node: 0, keys: segment.keys() }.clipped(&self.array.start, None));
                return Ok(());
            }
            preloaded.push((stored, restored.bytes));
            head = restored.head;
        }

        let Array { tree, start, .. } = self.array;
        let alone =
            Array { tree: tree.clone(), segments: vec![segment.clone()], start: start.clone(), ..Array::default() };
        let mut cursor = ArrayCursor::new(&alone, storage.for_bulk(&preloaded).giving_up(), None);
        cursor.seek(Position { key: &[], node: NO_NODE })?;
        let (mut key, mut items) = (Vec::new(), Vec::new());
        while let Some(entry) = cursor.entry() {
            entry.key().clone_into(&mut key);
            let is_indexed = head.as_ref().is_none_or(|head| head.leaves.find(entry.position()) == cursor.leaf_index());
            self.expect(
                is_indexed && (&segment.first_key[..]..=&segment.last_key[..]).contains(&&key[..]),
                "a key that its index does not lead to",
            );
            self.expect(
                head.as_ref().is_none_or(|head| head.filter.may_hold(KeyHash::of(&key))),
                "a key that its filter denies",
            );
            items.clear();
            cursor.take_key(|label, value| {
                items.push(Item { label, input: 0, value_start: 0, value_bytes: value.len() })
            })?;
            items.reverse();
            for_each_nested(tree, &items, |index, hidden| {
                let is_newer = hidden.is_none_or(|hidden| items[hidden].label.sequence <= items[index].label.sequence);
                self.expect(is_newer, "an entry that hides a newer one");
            });
            self.expect(
                items.iter().all(|item| Some(item.label.sequence) > self.array.below),
                "an entry older than the array beneath",
            );
            self.tally.add(tree, key.len(), &items);
        }
        self.lost.append(&mut cursor.lost);
        Ok(())
    }

    fn expect(&mut self, condition: bool, fault: &'static str) {
        self.faults.extend((!condition).then_some(fault));
    }
}

/// Reports what is healed or broken in `array`, and returns all that is lost.
fn audit(storage: &Storage, array: &Array, report: &mut dyn FnMut(Finding)) -> Result<Vec<LostKeys>> {
    let mut audit = Audit { array, tally: Tally::new(&array.tree), lost: Vec::new(), faults: BTreeSet::new() };
    array.segments.iter().try_for_each(|segment| audit.read_segment(storage, segment, report))?;
    let Audit { tally, mut lost, mut faults, .. } = audit;
    if lost.is_empty() && array.start.is_empty() && tally.finish(&array.tree) != array.counts {
        faults.insert("other entries than were counted");
    }
    faults.into_iter().for_each(|fault| report(Finding::Broken(format!("array {} has {fault}", array.id.0))));
    lost.extend_from_slice(&array.lost);
    Ok(lost)
}

/// Where each version's queries lead, at one moment.
struct Routes(Vec<(Version, Option<Tag>)>, IdMap<Tag, super::query::Route>);

impl Routes {
    fn of(state: &State) -> Self {
        let mut versions: Vec<_> = state.versions.iter().map(|(&version, state)| (version, state.record.top)).collect();
        versions.sort_unstable();
        let routes = versions.iter().filter_map(|&(_, top)| Some((top?, state.route(top)))).collect();
        Self(versions, routes)
    }

    /// The versions that see a lost range of `array`. If a compaction has replaced that array, they are those that see
    /// the range in its outputs.
    fn seeing(&self, array: ArrayId, lost: &LostKeys) -> LostRange {
        let sees = |(other, node): &(Arc<Array>, u32)| {
            let is_carried_over =
                |known: &LostKeys| known.holds(&lost.keys.start) && other.tree.covers(known.node, *node);
            if other.id == array { other.tree.covers(lost.node, *node) } else { other.lost.iter().any(is_carried_over) }
        };
        let versions = self.0.iter().filter(|(_, top)| top.is_some_and(|top| self.1[&top].arrays.iter().any(sees)));
        LostRange { versions: versions.map(|&(version, _)| version).collect(), keys: lost.keys.clone() }
    }
}

impl Stratified {
    /// Reports all but the lost ranges, which it returns with their arrays.
    fn audit_all(&self, report: &mut dyn FnMut(Finding)) -> Result<Vec<(ArrayId, LostKeys)>> {
        let _epoch = self.shared.storage.store.enter_epoch();
        let mut faults = Vec::new();
        let (arrays, dropped): (Vec<_>, Vec<_>) = {
            let state = self.state.read();
            state.check(self.config.stratify, &mut |fault| faults.push(fault));
            (state.all_arrays().cloned().collect(), extents(&state.unsaved.dropped_segments).collect())
        };
        faults.into_iter().map(Finding::Broken).chain(dropped.into_iter().map(Finding::Uses)).for_each(&mut *report);
        let mut lost = Vec::new();
        for array in arrays {
            extents(&array.segments).for_each(|extent| report(Finding::Uses(extent)));
            lost.extend(audit(&self.shared.storage, &array, report)?.into_iter().map(|range| (array.id, range)));
        }
        Ok(lost)
    }

    fn name_versions(&self, lost: &[(ArrayId, LostKeys)]) -> Vec<LostRange> {
        let routes = (!lost.is_empty()).then(|| Routes::of(&self.state.read()));
        routes.iter().flat_map(|routes| lost.iter().map(|(array, lost)| routes.seeing(*array, lost))).collect()
    }

    pub(super) fn verify_all(&self, report: &mut dyn FnMut(Finding)) -> Result<()> {
        let lost = self.audit_all(report)?;
        self.name_versions(&lost).into_iter().map(Finding::Lost).for_each(report);
        Ok(())
    }

    pub(super) fn repair(&self) -> Result<Vec<LostRange>> {
        self.shared.storage.is_repairing.store(true, Relaxed);
        let outcome = self.forget_lost();
        self.shared.storage.is_repairing.store(false, Relaxed);
        outcome
    }

    /// Compacts each array that has lost entries with all arrays below it, which masks every older entry for those
    /// keys. With nothing below, the lost range can then be forgotten. No other thread may work on the index meanwhile.
    fn forget_lost(&self) -> Result<Vec<LostRange>> {
        self.finish_compactions()?;
        let found = self.audit_all(&mut drop)?;
        let ranges = self.name_versions(&found);
        let is_damaged = |array: &Array| {
            found.iter().any(|(id, _)| *id == array.id) || (array.below.is_some() && !array.lost.is_empty())
        };
        loop {
            let state = self.state.read();
            let Some(damaged) = state.arrays.values().find(|active| is_damaged(&active.array)) else { break };
            let inputs = std::iter::successors(Some(damaged), |active| state.base_of(&active.array))
                .map(|active| active.array.id)
                .collect();
            drop(state);
            self.compact_now(inputs)?;
        }
        self.change_state(|state| {
            for (&id, active) in state.arrays.iter_mut().filter(|(_, active)| !active.array.lost.is_empty()) {
                Arc::make_mut(&mut active.array).lost.clear();
                state.unsaved.arrays.insert(id);
            }
        });
        Ok(ranges)
    }

    /// Fails if a compaction has broken an invariant. The caller has been in a reader epoch since before the outputs
    /// were published.
    pub(super) fn check_compaction(&self, compaction: CompactionId, outputs: &[Array]) -> Result<()> {
        let mut faults = Vec::new();
        for output in outputs {
            check_shape(output, self.levels, self.config.stratify, &mut |fault| faults.push(fault));
            audit(&self.shared.storage, output, &mut |finding| {
                if let Finding::Broken(fault) = finding {
                    faults.push(fault);
                }
            })?;
        }
        let state = self.state.read();
        if checksum(&compaction.0.to_le_bytes()).is_multiple_of(state.tags.len() as u64 / CHECKED_TAGS + 1) {
            state.check(self.config.stratify, &mut |fault| faults.push(fault));
        }
        faults.first().map_or(Ok(()), |fault| Err(Error::damaged(format!("index: after a compaction, {fault}"))))
    }
}
