//! Runs one step of one compaction, and publishes what it wrote. The state is locked only to choose and to publish.

use std::sync::Arc;
use std::time::Instant;

use super::Stratified;
use super::array::Array;
use super::backoff::Backoff;
use super::compaction::{Advance, Compaction, CompactionRecord};
use super::ids::{ArrayId, CompactionId};
use super::schedule::{Choice, Claim};
use super::segment::Segment;
use super::state::State;
use super::writer::segment_bytes;
use crate::index::{Effort, Progress};
use crate::units::Size;
use crate::{BLOCK_BYTES, Error, Result};

/// The most inputs of a compaction. Each has its own read-ahead.
const FAN_IN_LIMIT: usize = 32;

/// A compaction that one thread has for a step.
enum Taken {
    New(CompactionId, Claim),
    Parked(CompactionId, Box<Compaction>),
}

impl Stratified {
    pub(super) fn step(&self, effort: Effort) -> Result<Progress> {
        let store = &self.shared.storage.store;
        let spare_blocks = store.spare_blocks();
        // A compaction holds on to a segment of each input, so few are compacted at once when space is short.
        let fan_in = (spare_blocks as usize * BLOCK_BYTES / segment_bytes(store) / 4).clamp(2, FAN_IN_LIMIT);
        for (id, tombstones) in self.shared.skipped_tombstones.take() {
            self.state.write().note_skipped_tombstones(id, tombstones);
        }
        let choose =
            |state: &mut State| state.choose(effort, spare_blocks, fan_in).and_then(|choice| self.take(state, choice));
        while let Some(taken) = self.change_state(choose) {
            let (Taken::New(id, _) | Taken::Parked(id, _)) = taken;
            match self.run(taken) {
                Ok(()) => return Ok(Progress::Worked),
                Err(error) => {
                    log::debug!("compaction {} is put off: {error}", id.0);
                    self.state
                        .write()
                        .compactions
                        .entry(id)
                        .and_modify(|running| running.backoff.note(&error, spare_blocks));
                    if !matches!(error, Error::NoSpace) {
                        return Err(error);
                    }
                }
            }
        }
        let state = self.state.read();
        let is_stalled = state.compactions.values().any(|running| running.backoff.stalled_at.is_some());
        let would_free = !state.unsaved.dropped_segments.is_empty() || !state.open.released.is_empty();
        Ok(if is_stalled && would_free { Progress::NeedsCheckpoint } else { Progress::Idle })
    }

    /// Compacts `inputs` to the end. No other thread works meanwhile, and no compaction has any of them.
    pub(super) fn compact_now(&self, inputs: Vec<ArrayId>) -> Result<()> {
        let mut next = self.change_state(|state| self.take(state, Choice::Begin(inputs)));
        while let Some(taken) = next {
            self.run(taken)?;
            next = self.take_any_parked();
        }
        Ok(())
    }

    /// Runs the compactions that have begun to their ends.
    pub(super) fn finish_compactions(&self) -> Result<()> {
        std::iter::from_fn(|| self.take_any_parked()).try_for_each(|taken| self.run(taken))
    }

    fn take_any_parked(&self) -> Option<Taken> {
        self.state
            .write()
            .compactions
            .iter_mut()
            .find_map(|(&id, running)| Some(Taken::Parked(id, running.parked.take()?)))
    }

    fn take(&self, state: &mut State, choice: Choice) -> Option<Taken> {
        match choice {
            Choice::Resume(id) => {
                state.compactions.get_mut(&id)?.parked.take().map(|compaction| Taken::Parked(id, compaction))
            }
            Choice::Begin(inputs) => {
                let id = CompactionId(self.counter.draw());
                Some(Taken::New(id, state.claim(id, &inputs)))
            }
        }
    }

    fn run(&self, taken: Taken) -> Result<()> {
        let mut compaction = match taken {
            Taken::New(id, claim) => Box::new(Compaction::new(id, claim.inputs, |tag| claim.wanted.contains_key(&tag))),
            Taken::Parked(_, compaction) => compaction,
        };
        let _epoch = self.shared.storage.store.enter_epoch();
        let (bottom, dead) = {
            let state = self.state.read();
            let is_referenced = |tag| state.tags.contains_key(&tag);
            let bottom = compaction.tags().any(is_referenced).then(|| state.route(compaction.bottom()));
            (bottom, compaction.drop_dead_outputs(is_referenced))
        };
        if !dead.is_empty() {
            self.change_state(|state| {
                dead.into_iter().for_each(|(output, segments)| state.empty_output(output, &segments))
            });
        }
        let Some(bottom) = bottom else {
            self.change_state(|state| state.end_compaction(&compaction, Vec::new()));
            return Ok(());
        };
        let started = Instant::now();
        let outcome = compaction.step(self, &bottom);
        compaction.busy += started.elapsed();
        match outcome {
            Ok(Some(Advance { outputs, record: Some(record) })) => {
                self.change_state(|state| state.advance_compaction(compaction, outputs, record));
                Ok(())
            }
            Ok(Some(Advance { outputs, record: None })) => {
                log_compaction(&compaction, &outputs);
                let arrays: Vec<_> =
                    outputs.iter().filter(|_| self.config.paranoid).map(|(array, _)| array.clone()).collect();
                self.change_state(|state| state.end_compaction(&compaction, outputs));
                if self.config.paranoid { self.check_compaction(compaction.id, &arrays) } else { Ok(()) }
            }
            outcome => {
                self.state.write().park(compaction);
                outcome.map(drop)
            }
        }
    }
}

fn log_compaction(compaction: &Compaction, outputs: &[(Array, usize)]) {
    log::debug!(
        "compaction {} in level {}: from {} to {}, arrays from {} to {}, in {:.1?}",
        compaction.id.0,
        compaction.level(),
        Size(compaction.inputs.iter().map(|input| input.counts.size).sum()),
        Size(outputs.iter().map(|(output, _)| output.counts.size).sum()),
        compaction.inputs.len(),
        outputs.len(),
        compaction.busy
    );
}

impl State {
    fn note_skipped_tombstones(&mut self, id: ArrayId, tombstones: u64) {
        if let Some(active) = self.arrays.get_mut(&id) {
            active.skipped_tombstones += tombstones;
            self.candidates.insert(id);
        }
    }

    fn park(&mut self, compaction: Box<Compaction>) {
        if let Some(running) = self.compactions.get_mut(&compaction.id) {
            running.parked = Some(compaction);
        }
    }

    /// Sends queries for the keys before the partition key to `output`.
    pub(super) fn serve_from_output(&mut self, output: Array) {
        for (node, tag) in output.tree.tags() {
            if let Some(state) = self.tags.get_mut(&tag) {
                state.in_output = Some((output.id, node));
            }
        }
        self.partial.insert(output.id, Arc::new(output));
    }

    fn empty_output(&mut self, emptied: Array, segments: &[Arc<Segment>]) {
        self.drop_segments(segments);
        if let Some(partial) = self.partial.get_mut(&emptied.id) {
            self.unsaved.arrays.insert(emptied.id);
            *partial = Arc::new(emptied);
        }
    }

    fn advance_compaction(
        &mut self,
        compaction: Box<Compaction>,
        outputs: Vec<(Array, usize)>,
        record: CompactionRecord,
    ) {
        for (output, old_segments) in outputs {
            self.add_segments(output.id, &output.segments[old_segments..]);
            self.unsaved.arrays.insert(output.id);
            self.serve_from_output(output);
        }
        for input in &record.inputs {
            if let Some(active) = self.arrays.get_mut(input) {
                let rest = Arc::new(active.array.trimmed(&record.partition));
                let whole = std::mem::replace(&mut active.array, rest);
                self.drop_segments(&whole.segments[..whole.segment_from(&record.partition)]);
            }
        }
        self.unsaved.compactions.insert(compaction.id);
        if let Some(running) = self.compactions.get_mut(&compaction.id) {
            (running.record, running.parked, running.backoff) = (Some(record), Some(compaction), Backoff::default());
        }
    }

    /// Replaces the inputs with `outputs`, of which there are none if no tag needs them.
    fn end_compaction(&mut self, compaction: &Compaction, outputs: Vec<(Array, usize)>) {
        let Some(running) = self.compactions.remove(&compaction.id) else { return };
        self.debt -= running.debt;
        self.unsaved.compactions.extend(running.record.is_some().then_some(compaction.id));
        for id in running.record.into_iter().flat_map(|record| record.outputs) {
            if let Some(partial) = self.partial.remove(&id).filter(|_| outputs.is_empty()) {
                self.drop_segments(&partial.segments);
                self.unsaved.arrays.insert(id);
            }
        }
        // Tombstones that are still there will go on slowing scans, so the outputs inherit half the count.
        let skipped_tombstones =
            compaction.inputs.iter().map(|input| self.arrays[&input.id].skipped_tombstones).max().unwrap_or(0);
        let released: Vec<_> = compaction.inputs.iter().map(|input| self.remove_array(input.id)).collect();
        for (output, old_segments) in outputs {
            let id = output.id;
            self.add_segments(id, &output.segments[old_segments..]);
            self.install(output);
            self.arrays.entry(id).and_modify(|active| active.skipped_tombstones = skipped_tombstones / 2);
        }
        released.into_iter().for_each(|tag| self.release(tag));
        debug_assert_eq!(
            self.debt,
            self.due.values().copied().chain(self.compactions.values().map(|running| running.debt)).sum()
        );
    }
}
