//! The Compressed Buffer Tree against a hash map and against sorting, at counting how often each key occurs.
//!
//! Keys are generated as they are needed, so a contender's peak memory is its own. All must give the same totals.

use std::collections::HashMap;
use std::env;
use std::path::PathBuf;

use clap::value_parser;
use stratafs_engine::cbt::Aggregator;
use stratafs_report::{Table, figure, median};

use crate::Result;
use crate::measure::{scatter, with_peak_memory};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many keys are counted
    #[arg(long, default_value_t = 20_000_000, value_parser = value_parser!(u64).range(1_000..=10_000_000_000))]
    rows: u64,
    /// The budget of the tree that spills, in MiB
    #[arg(long, default_value_t = 16, value_parser = value_parser!(u32).range(1..))]
    memory_mib: u32,
    /// How many rounds each median is taken over
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..=25))]
    rounds: u8,
    /// Where it spills to
    #[arg(long, default_value_os_t = env::temp_dir())]
    directory: PathBuf,
}

/// The key of a row, given the row's number and how many there are.
type Keys = fn(u64, u64) -> u64;

/// Each has half as many possible keys as rows.
const WORKLOADS: [(&str, Keys); 2] = [
    ("dense keys, like block and inode numbers", |row, rows| scatter(row) % (rows / 2)),
    ("random 64-bit keys", |row, rows| scatter(scatter(row) % (rows / 2))),
];

#[derive(Clone, Copy)]
enum Contender {
    Tree,
    SpillingTree,
    HashMap,
    Sort,
}

const CONTENDERS: [(&str, Contender); 4] = [
    ("CBT", Contender::Tree),
    ("CBT with a budget", Contender::SpillingTree),
    ("HashMap", Contender::HashMap),
    ("sort and reduce", Contender::Sort),
];

/// Returns a digest of the totals that does not depend on their order.
fn count(contender: Contender, keys: impl Iterator<Item = u64>, options: &Options) -> Result<u64> {
    let mut digest = 0_u64;
    let mut total = |key: u64, count: u64| digest = digest.wrapping_add(scatter(key ^ scatter(count)));
    match contender {
        Contender::Tree | Contender::SpillingTree => {
            let limited = matches!(contender, Contender::SpillingTree);
            let budget_bytes = if limited { (options.memory_mib as usize) << 20 } else { usize::MAX };
            let mut tree = Aggregator::new(budget_bytes).spilling_to(options.directory.clone());
            for key in keys {
                tree.add([key], [1])?;
            }
            tree.finish()?.try_for_each(|row| row.map(|row| total(row.key[0], row.value[0])))?;
        }
        Contender::HashMap => {
            let mut map = HashMap::<u64, u64>::new();
            keys.for_each(|key| *map.entry(key).or_default() += 1);
            map.into_iter().for_each(|(key, count)| total(key, count));
        }
        Contender::Sort => {
            let mut rows: Vec<(u64, u64)> = keys.map(|key| (key, 1)).collect();
            rows.sort_unstable_by_key(|row| row.0);
            rows.chunk_by(|a, b| a.0 == b.0).for_each(|run| total(run[0].0, run.iter().map(|row| row.1).sum()));
        }
    }
    Ok(digest)
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let rows = options.rows;
    for (workload, key) in WORKLOADS {
        let mut samples = CONTENDERS.map(|_| (Vec::new(), Vec::new()));
        let mut expected = None;
        for _ in 0..options.rounds {
            for ((name, contender), (seconds, peaks)) in CONTENDERS.into_iter().zip(&mut samples) {
                let trial = with_peak_memory(|| count(contender, (0..rows).map(|row| key(row, rows)), options))?;
                if *expected.get_or_insert(trial.outcome) != trial.outcome {
                    return Err(format!("{name} gave other totals than the rest").into());
                }
                seconds.push(trial.seconds);
                peaks.push(trial.peak_mib);
            }
        }
        let medians = samples.map(|(seconds, peaks)| (median(seconds), median(peaks)));
        let (map_seconds, map_mib) = medians[Contender::HashMap as usize];
        let mut table = Table::new(["aggregator", "rows a second", "× HashMap", "peak MiB", "× HashMap"]);
        for ((name, _), (seconds, mib)) in CONTENDERS.into_iter().zip(medians) {
            let figures = [rows as f64 / seconds, map_seconds / seconds, mib, mib / map_mib].map(figure);
            table.row([name.to_owned()].into_iter().chain(figures));
        }
        println!("{} rows of {workload}; the budget is {} MiB\n\n{table}", figure(rows as f64), options.memory_mib);
    }
    Ok(())
}
