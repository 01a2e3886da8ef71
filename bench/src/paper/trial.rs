//! One contender's run: the data grows in equal stages, and each stage ends with queries.

use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use stratafs_report::figure;

use super::counting::Traffic;
use super::subject::Subject;
use super::workload::{Step, Workload, group_for_locality};
use super::{Contender, Settings};
use crate::Result;

/// Pairs in a transaction that is not timed.
const UNTIMED_BATCH: usize = 1000;
/// Without stratification a range can take a hundred times as long, and would hold up the whole experiment.
pub(super) const QUERY_TIME_LIMIT: Duration = Duration::from_secs(2);
/// The number of queries between two checks of the time limit.
pub(super) const QUERY_GROUP: usize = 25;

/// A timed run of operations of one kind.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Phase {
    pub(super) operations: u32,
    pub(super) seconds: f64,
    pub(super) traffic: Option<Traffic>,
}

impl Phase {
    pub(super) fn rate(&self) -> f64 {
        f64::from(self.operations) / self.seconds
    }

    /// The rate that the paper's disk would allow, but no more than the measured rate.
    pub(super) fn modelled_rate(&self) -> Option<f64> {
        Some(f64::from(self.operations) / self.traffic?.modelled_seconds().max(self.seconds))
    }

    pub(super) fn per_operation(&self, count: impl Fn(Traffic) -> u64) -> Option<f64> {
        Some(count(self.traffic?) as f64 / f64::from(self.operations))
    }
}

#[derive(Deserialize, Serialize)]
pub(super) struct Stage {
    /// How many pairs there are at its end.
    pub(super) pairs: u32,
    pub(super) updates: Phase,
    /// The 99.9th percentile of the time that an update's transaction takes.
    pub(super) tail_seconds: f64,
    pub(super) ranges: Phase,
    pub(super) points: Phase,
    pub(super) stored_bytes: u64,
    /// A digest of the results of the first range queries. All contenders must agree on it.
    pub(super) digest: u64,
}

#[derive(Deserialize, Serialize)]
pub(super) struct Trial {
    pub(super) contender: Contender,
    pub(super) settings: Settings,
    pub(super) backend: String,
    /// Whether only the last updates of each stage were timed.
    pub(super) sampled: bool,
    pub(super) stages: Vec<Stage>,
}

pub(super) fn run(contender: Contender, settings: &Settings, scratch: &Path) -> Result<Trial> {
    let directory = tempfile::tempdir_in(scratch).map_err(|error| format!("{}: {error}", scratch.display()))?;
    let mut subject = contender.create(directory.path(), settings)?;
    let subject = &mut *subject;
    let versions = if contender.is_versioned() { settings.versions } else { 1 };
    let mut workload = Workload::new(settings.seed, settings.pairs, versions);
    let sampled = contender.is_b_tree() && settings.sample < settings.pairs / settings.stages;
    let mut trial =
        Trial { contender, settings: settings.clone(), backend: subject.backend(), sampled, stages: Vec::new() };
    for stage in 1..=settings.stages {
        let pairs = (u64::from(settings.pairs) * u64::from(stage) / u64::from(settings.stages)) as u32;
        if sampled {
            let mut steps = workload.advance(pairs - settings.sample);
            group_for_locality(&mut steps, versions);
            apply(subject, &steps, UNTIMED_BATCH)?;
        }
        let stage = run_stage(subject, settings, &mut workload, pairs)?;
        let [updates, ranges, points] = [stage.updates, stage.ranges, stage.points].map(|phase| figure(phase.rate()));
        let (name, size) = (contender.name(), figure(pairs.into()));
        eprintln!("{name}, {size} pairs: {updates} updates, {ranges} ranges and {points} points a second");
        trial.stages.push(stage);
    }
    Ok(trial)
}

fn run_stage(subject: &mut dyn Subject, settings: &Settings, workload: &mut Workload, pairs: u32) -> Result<Stage> {
    let steps = workload.advance(pairs);
    let count = steps.iter().filter(|step| matches!(step, Step::Put(_))).count();
    let mut latencies = Vec::new();
    let updates = time(subject, |subject| {
        latencies = apply(subject, &steps, settings.batch.into())?;
        Ok(count)
    })?;
    latencies.sort_by(f64::total_cmp);
    let tail_seconds = latencies[(latencies.len() * 999).div_ceil(1000) - 1];

    // Each kind of query runs twice with different keys, so that the timed run starts with a warm cache.
    query_ranges(subject, workload, settings.ranges)?;
    let (ranges, digest) = query_ranges(subject, workload, settings.ranges)?;
    query_points(subject, workload, settings.points)?;
    let points = query_points(subject, workload, settings.points)?;
    Ok(Stage { pairs, updates, tail_seconds, ranges, points, stored_bytes: subject.stored_bytes()?, digest })
}

/// Times `work`, which returns how many operations it did.
fn time(subject: &mut dyn Subject, work: impl FnOnce(&mut dyn Subject) -> Result<usize>) -> Result<Phase> {
    let (before, start) = (subject.traffic(), Instant::now());
    let operations = work(subject)? as u32;
    let seconds = start.elapsed().as_secs_f64();
    let traffic = subject.traffic().zip(before).map(|(after, before)| after - before);
    Ok(Phase { operations, seconds, traffic })
}

/// Runs the queries in order, until they are done or their time is up.
fn time_queries<Q>(
    subject: &mut dyn Subject,
    queries: &[Q],
    mut ask: impl FnMut(&dyn Subject, &Q) -> Result<()>,
) -> Result<Phase> {
    time(subject, |subject| {
        let (start, mut done) = (Instant::now(), 0);
        for group in queries.chunks(QUERY_GROUP).take_while(|_| start.elapsed() < QUERY_TIME_LIMIT) {
            group.iter().try_for_each(|query| ask(subject, query))?;
            done += group.len();
        }
        Ok(done)
    })
}

/// Applies the steps and finishes the background work that they cause. Returns the seconds of each transaction.
fn apply(subject: &mut dyn Subject, steps: &[Step], batch: usize) -> Result<Vec<f64>> {
    let mut latencies = Vec::new();
    let mut puts = Vec::with_capacity(batch);
    for (index, step) in steps.iter().enumerate() {
        match *step {
            Step::Clone { parent, .. } => subject.clone_version(parent)?,
            Step::Put(put) => {
                puts.push(put);
                if puts.len() == batch || !matches!(steps.get(index + 1), Some(Step::Put(_))) {
                    let start = Instant::now();
                    subject.put(&puts)?;
                    latencies.push(start.elapsed().as_secs_f64());
                    puts.clear();
                }
            }
        }
    }
    subject.settle()?;
    Ok(latencies)
}

/// Also returns a digest of the first group's results.
fn query_ranges(subject: &mut dyn Subject, workload: &mut Workload, count: u32) -> Result<(Phase, u64)> {
    let queries: Vec<_> = (0..count).map(|_| workload.range_query()).collect();
    let mut sums = Vec::with_capacity(queries.len());
    let phase = time_queries(subject, &queries, |subject, (version, start)| {
        // Only a few bytes of each entry are hashed. That detects a difference, and hardly affects the time.
        let tail = |bytes: &[u8]| bytes.last_chunk().map_or(0, |&end| u64::from_le_bytes(end));
        let mut sum = 0_u64;
        subject
            .scan(*version, start, &mut |key, value| sum = sum.rotate_left(1).wrapping_add(tail(key) ^ tail(value)))?;
        sums.push(sum);
        Ok(())
    })?;
    Ok((phase, sums.iter().take(QUERY_GROUP).fold(0, |digest, sum| digest.rotate_left(1) ^ sum)))
}

fn query_points(subject: &mut dyn Subject, workload: &mut Workload, count: u32) -> Result<Phase> {
    let queries: Vec<_> = (0..count).map(|_| workload.point_query()).collect();
    time_queries(subject, &queries, |subject, (version, pair)| match subject.holds(*version, pair)? {
        true => Ok(()),
        false => Err(format!("a lookup in version {version} missed a pair that was inserted").into()),
    })
}
