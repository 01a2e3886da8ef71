//! Runs one step of one merge, and publishes what it wrote. The state is locked only to choose and to publish.

use std::sync::Arc;

use super::Stratified;
use super::array::Array;
use super::ids::{ArrayId, MergeId};
use super::merge::{Advance, Merge, MergeRecord};
use super::schedule::{Choice, Claim, Setback};
use super::segment::Segment;
use super::state::State;
use super::writer::segment_bytes;
use crate::index::{Effort, Progress};
use crate::{BLOCK_BYTES, Error, Result};

/// The most inputs of a merge. Each has its own read-ahead.
const FAN_IN_LIMIT: usize = 32;

/// A merge that one thread has for a step.
enum Taken {
    New(MergeId, Claim),
    Parked(MergeId, Box<Merge>),
}

impl Stratified {
    pub(super) fn step(&self, effort: Effort) -> Result<Progress> {
        let store = &self.shared.storage.store;
        let spare_blocks = store.spare_blocks();
        // A merge holds on to a segment of each input, so few are merged at once when space is short.
        let fan_in = (spare_blocks as usize * BLOCK_BYTES / segment_bytes(store) / 4).clamp(2, FAN_IN_LIMIT);
        for (id, tombstones) in self.shared.waste.take() {
            self.state.write().note_waste(id, tombstones);
        }
        let choose =
            |state: &mut State| state.choose(effort, spare_blocks, fan_in).and_then(|choice| self.take(state, choice));
        while let Some(taken) = self.change_state(choose) {
            let (Taken::New(id, _) | Taken::Parked(id, _)) = taken;
            match self.run(taken) {
                Ok(()) => return Ok(Progress::Worked),
                Err(error) => {
                    self.state
                        .write()
                        .merges
                        .entry(id)
                        .and_modify(|running| running.setback.note(&error, spare_blocks));
                    if !matches!(error, Error::NoSpace) {
                        return Err(error);
                    }
                }
            }
        }
        let state = self.state.read();
        let is_stalled = state.merges.values().any(|running| running.setback.stalled_at.is_some());
        let would_free = !state.unsaved.dropped_segments.is_empty() || !state.open.released.is_empty();
        Ok(if is_stalled && would_free { Progress::NeedsCheckpoint } else { Progress::Idle })
    }

    /// Merges `inputs` to the end. No other thread works meanwhile, and no merge has any of them.
    pub(super) fn merge_now(&self, inputs: Vec<ArrayId>) -> Result<()> {
        let mut next = self.change_state(|state| self.take(state, Choice::Begin(inputs)));
        while let Some(taken) = next {
            self.run(taken)?;
            next = self.take_any_parked();
        }
        Ok(())
    }

    /// Runs the merges that have begun to their ends.
    pub(super) fn finish_merges(&self) -> Result<()> {
        std::iter::from_fn(|| self.take_any_parked()).try_for_each(|taken| self.run(taken))
    }

    fn take_any_parked(&self) -> Option<Taken> {
        self.state.write().merges.iter_mut().find_map(|(&id, running)| Some(Taken::Parked(id, running.parked.take()?)))
    }

    fn take(&self, state: &mut State, choice: Choice) -> Option<Taken> {
        match choice {
            Choice::Resume(id) => state.merges.get_mut(&id)?.parked.take().map(|merge| Taken::Parked(id, merge)),
            Choice::Begin(inputs) => {
                let id = MergeId(self.counter.draw());
                Some(Taken::New(id, state.claim(id, &inputs)))
            }
        }
    }

    fn run(&self, taken: Taken) -> Result<()> {
        let mut merge = match taken {
            Taken::New(id, claim) => Box::new(Merge::new(id, claim.inputs, |tag| claim.wanted.contains_key(&tag))),
            Taken::Parked(_, merge) => merge,
        };
        let _pin = self.shared.storage.store.pin();
        let (floor, dead) = {
            let state = self.state.read();
            let is_living = |tag| state.tags.contains_key(&tag);
            let floor = merge.tags().any(is_living).then(|| state.route(merge.floor()));
            (floor, merge.drop_dead_outputs(is_living))
        };
        if !dead.is_empty() {
            self.change_state(|state| {
                dead.into_iter().for_each(|(output, segments)| state.empty_output(output, &segments))
            });
        }
        let Some(floor) = floor else {
            self.change_state(|state| state.end_merge(&merge, Vec::new()));
            return Ok(());
        };
        match merge.step(self, &floor) {
            Ok(Some(Advance { outputs, record: Some(record) })) => {
                self.change_state(|state| state.advance_merge(merge, outputs, record));
                Ok(())
            }
            Ok(Some(Advance { outputs, record: None })) => {
                let arrays: Vec<_> =
                    outputs.iter().filter(|_| self.config.paranoid).map(|(array, _)| array.clone()).collect();
                self.change_state(|state| state.end_merge(&merge, outputs));
                if self.config.paranoid { self.check_merge(merge.id, &arrays) } else { Ok(()) }
            }
            outcome => {
                self.state.write().park(merge);
                outcome.map(drop)
            }
        }
    }
}

impl State {
    fn note_waste(&mut self, id: ArrayId, tombstones: u64) {
        if let Some(held) = self.arrays.get_mut(&id) {
            held.waste += tombstones;
            self.suspects.insert(id);
        }
    }

    fn park(&mut self, merge: Box<Merge>) {
        if let Some(running) = self.merges.get_mut(&merge.id) {
            running.parked = Some(merge);
        }
    }

    /// Sends queries for the keys before the partition key to `output`.
    pub(super) fn serve_early(&mut self, output: Array) {
        for (node, tag) in output.tree.tags() {
            if let Some(state) = self.tags.get_mut(&tag) {
                state.early = Some((output.id, node));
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

    fn advance_merge(&mut self, merge: Box<Merge>, outputs: Vec<(Array, usize)>, record: MergeRecord) {
        for (output, old_segments) in outputs {
            self.add_segments(output.id, &output.segments[old_segments..]);
            self.unsaved.arrays.insert(output.id);
            self.serve_early(output);
        }
        for input in &record.inputs {
            if let Some(held) = self.arrays.get_mut(input) {
                let rest = Arc::new(held.array.trimmed(&record.partition));
                let whole = std::mem::replace(&mut held.array, rest);
                self.drop_segments(&whole.segments[..whole.segment_from(&record.partition)]);
            }
        }
        self.unsaved.merges.insert(merge.id);
        if let Some(running) = self.merges.get_mut(&merge.id) {
            (running.record, running.parked, running.setback) = (Some(record), Some(merge), Setback::default());
        }
    }

    /// Replaces the inputs with `outputs`, of which there are none if no tag needs them.
    fn end_merge(&mut self, merge: &Merge, outputs: Vec<(Array, usize)>) {
        let Some(running) = self.merges.remove(&merge.id) else { return };
        self.debt -= running.debt;
        self.unsaved.merges.extend(running.record.is_some().then_some(merge.id));
        for id in running.record.into_iter().flat_map(|record| record.outputs) {
            if let Some(partial) = self.partial.remove(&id).filter(|_| outputs.is_empty()) {
                self.drop_segments(&partial.segments);
                self.unsaved.arrays.insert(id);
            }
        }
        // Scans go on paying for tombstones that have further to go.
        let waste = merge.inputs.iter().map(|input| self.arrays[&input.id].waste).max().unwrap_or(0);
        let released: Vec<_> = merge.inputs.iter().map(|input| self.remove_array(input.id)).collect();
        for (output, old_segments) in outputs {
            let id = output.id;
            self.add_segments(id, &output.segments[old_segments..]);
            self.install(output);
            self.arrays.entry(id).and_modify(|held| held.waste = waste / 2);
        }
        released.into_iter().for_each(|tag| self.release(tag));
    }
}
