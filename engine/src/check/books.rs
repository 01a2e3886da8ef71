//! Checking each version's ledger, change record and totals against its windows.
//!
//! What a version sees and its base does not must be what the ledgers between them add up to. Windows are added to one
//! aggregator and ledgers subtracted from it, so whatever is left at the end is a fault.

use std::collections::HashMap;

use super::blocks::{Census, Claim};
use super::walk::{Path, Step, WindowChanges, compare, count_marks, scan_table, steps};
use super::{Options, Survey};
use crate::cbt::Aggregator;
use crate::extent::{Place, RefBlocks, RefId, WINDOW_BLOCKS};
use crate::keys::{Table, numbers};
use crate::types::{BlockAddr, Extent};
use crate::versions::{VersionRecord, VersionTree};
use crate::{Engine, Error, Object, Result, Version, View};

/// Sets the size of inline contents apart from the address of a block.
const INLINE: u64 = 1 << 63;

/// Blocks of references, by version, reference and place. The mask is summed, and so is its weight.
struct Balance(Aggregator<3, 2>);

impl Balance {
    fn add(&mut self, version: Version, ref_blocks: RefBlocks, seen: bool) -> Result<()> {
        let place = match ref_blocks.place {
            Place::Blocks(base) => base.0,
            Place::Inline { stored_bytes } => INLINE | u64::from(stored_bytes),
        };
        let (key, value) =
            ([version.0, ref_blocks.reference.0, place], [ref_blocks.mask, ref_blocks.mask.count_ones()]);
        if seen { self.0.add(key, value.map(u64::from)) } else { self.0.subtract(key, value.map(u64::from)) }
    }
}

/// What the records of one ledger add up to.
#[derive(Default)]
struct Sums {
    live_count: u64,
    live_bytes: u64,
    dead_count: u64,
    oldest_live: Option<RefId>,
}

pub(super) struct Audit<'a> {
    engine: &'a Engine,
    options: &'a Options<'a>,
    survey: &'a mut Survey,
    tree: &'a VersionTree,
    globals: &'a View,
    balance: Balance,
}

pub(super) fn check(engine: &Engine, options: &Options<'_>, census: &mut Census, survey: &mut Survey) -> Result<()> {
    let (tree, globals) = (&engine.core.tree.read().clone(), &engine.view(Version::GLOBAL)?);
    let balance = Balance(Aggregator::new(options.aggregator_bytes()));
    let mut audit = Audit { engine, options, survey, tree, globals, balance };
    audit.check_totals(census)?;
    let steps = steps(engine, |_| true);
    for (done, &step) in steps.iter().enumerate() {
        (options.progress)("extents", done as u64, steps.len() as u64);
        audit.check_step(step)?;
    }
    audit.finish()
}

impl Audit<'_> {
    fn fault(&mut self, what: impl std::fmt::Display) {
        self.survey.needs_new_books = true;
        self.survey.problems.push(what);
    }

    fn faults(&mut self, version: Option<Version>, errors: Vec<Error>) {
        let whose = version.map_or("the books of the versions".into(), |version| format!("version {version}"));
        errors.into_iter().for_each(|error| self.fault(format_args!("{whose}: {error}")));
    }

    /// Compares the totals in each node with its books, and counts the blocks that the ledgers hold.
    fn check_totals(&mut self, census: &mut Census) -> Result<()> {
        let mut ledgers = HashMap::<u64, Sums>::new();
        for side in [Table::Livelist, Table::Deadlist] {
            let damage = scan_table(self.globals, side.range(&[]), |key, value| {
                let ([list, _], ref_blocks) = (numbers(key)?, RefBlocks::decode(key, value)?);
                let sums = ledgers.entry(list).or_default();
                self.survey.newest_reference = self.survey.newest_reference.max(ref_blocks.reference);
                if side == Table::Deadlist {
                    sums.dead_count += 1;
                    return Ok(());
                }
                sums.live_count += 1;
                sums.live_bytes = sums.live_bytes.saturating_add(ref_blocks.stored_bytes());
                sums.oldest_live.get_or_insert(ref_blocks.reference);
                census.add_holding(ref_blocks, Claim::Data)
            })?;
            self.faults(None, damage);
        }
        let (mut change_log, damage) = count_marks(self.globals)?;
        self.faults(None, damage);
        for (version, &VersionRecord { ref_lists, change_log: own, .. }) in self.tree.records() {
            let sums = ledgers.remove(&ref_lists.list.0).unwrap_or_default();
            if (ref_lists.live_count, ref_lists.live_bytes, ref_lists.dead_count)
                != (sums.live_count, sums.live_bytes, sums.dead_count)
                || sums.oldest_live.is_some_and(|oldest| oldest < ref_lists.oldest_live)
            {
                self.fault(format_args!("version {version}: the totals of its ledger are wrong"));
            }
            if change_log.remove(&own.list.0).unwrap_or(0) != own.count {
                self.fault(format_args!("version {version}: the total of its change record is wrong"));
            }
        }
        if let Some(list) = ledgers.keys().chain(change_log.keys()).min() {
            self.fault(format_args!("book {list} has records, and belongs to no version"));
        }
        Ok(())
    }

    fn check_step(&mut self, step: Step) -> Result<()> {
        let version = step.version;
        let path = if self.survey.exhaustive { Path::of(self.engine, step)? } else { None };
        let mut windows = match path {
            Some(_) => WindowChanges::exact(self.engine, step),
            None => WindowChanges::recorded(self.engine, step, self.options.aggregator_bytes() / 4)?,
        };
        let base = step.base.map(|base| self.tree.record(base)).transpose()?;
        let mut bytes = base.map_or([0; 2], |base| [base.logical_bytes, base.stored_bytes]);
        while let Some(batch) = windows.next_batch()? {
            self.faults(Some(version), batch.unreadable);
            for change in &batch.changes {
                for (window, seen) in [(&change.old, false), (&change.new, true)] {
                    let apply = if seen { u64::wrapping_add } else { u64::wrapping_sub };
                    bytes[0] = apply(bytes[0], window.logical_bytes());
                    for ref_blocks in window.references() {
                        bytes[1] = apply(bytes[1], ref_blocks.stored_bytes());
                        self.survey.newest_reference = self.survey.newest_reference.max(ref_blocks.reference);
                        self.balance.add(version, ref_blocks, seen)?;
                    }
                }
                self.require_mark(path.as_ref(), version, change.object, Some(change.index))?;
            }
        }
        let node = self.tree.record(version)?;
        if bytes != [node.logical_bytes, node.stored_bytes] {
            self.fault(format_args!("version {version}: its count of the bytes that it sees is wrong"));
        }
        if let Some(base) = step.base.filter(|_| path.is_some()) {
            let views = [&self.engine.view(base)?, &self.engine.view(version)?];
            // Whoever reads these keys reports those that cannot be read.
            compare(views.map(Some), &Table::Plain.range(&[]), |key, old, new| {
                if let Some(object) = (old != new).then(|| (self.options.object_of_key)(&key[1..])).flatten() {
                    self.require_mark(path.as_ref(), version, object, None)?;
                }
                Ok(true)
            })?;
        }
        self.subtract_ledgers(step)
    }

    fn require_mark(
        &mut self,
        path: Option<&Path>,
        version: Version,
        object: Object,
        window: Option<u64>,
    ) -> Result<()> {
        match path.map_or(Ok(true), |path| path.covers(object, window)) {
            Ok(true) => {}
            Ok(false) | Err(Error::Damaged(_)) => {
                self.fault(format_args!("version {version}: its change record leaves out object {}", object.0));
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Subtracts the ledgers on the way down to the version, and adds those on the way up from its base.
    fn subtract_ledgers(&mut self, step: Step) -> Result<()> {
        let (mut down, mut up) = (Some(step.version), step.base);
        while down != up {
            let is_down = down > up;
            let end = if is_down { &mut down } else { &mut up };
            let Some(version) = *end else { break };
            let VersionRecord { parent, ref_lists, .. } = *self.tree.record(version)?;
            *end = parent;
            for (side, count) in [(Table::Livelist, ref_lists.live_count), (Table::Deadlist, ref_lists.dead_count)] {
                if count > 0 {
                    // The check of the totals has reported what cannot be read.
                    scan_table(self.globals, side.range(&[ref_lists.list.0]), |key, value| {
                        self.balance.add(
                            step.version,
                            RefBlocks::decode(key, value)?,
                            is_down != (side == Table::Livelist),
                        )
                    })?;
                }
            }
        }
        Ok(())
    }

    fn finish(mut self) -> Result<()> {
        if self.survey.newest_reference >= self.engine.core.stored_reference_ceiling() {
            self.fault("a reference has a number that was never given out");
        }
        let balance = std::mem::replace(&mut self.balance.0, Aggregator::new(0));
        for row in balance.finish()? {
            let [version, reference, place] = row?.key;
            self.fault(format_args!("version {version}: its windows and its ledger disagree on reference {reference}"));
            if place & INLINE == 0 {
                self.survey.keep(Extent { start: BlockAddr(place), blocks: WINDOW_BLOCKS as u64 });
            }
        }
        Ok(())
    }
}
