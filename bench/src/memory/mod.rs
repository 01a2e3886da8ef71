//! The persistent adaptive radix tree against other in-memory maps.
//!
//! For each set of keys, every map is filled once, which gives its insert rate and its size. All other figures are
//! medians of alternating rounds on the full maps. A scan reads the first quarter of a map. Values take four bytes.

mod beside_reader;
mod keys;
mod maps;

use std::collections::{BTreeMap, HashMap};
use std::iter;
use std::path::PathBuf;

use clap::{ValueEnum, value_parser};
use crossbeam_skiplist::SkipMap;
use imbl::OrdMap;
use stratafs_engine::part::Part;
use stratafs_report::{Table, alternate, figure, times};

use crate::Result;
use crate::measure::{resident_bytes, seconds};
use beside_reader::Sharing;
use keys::Key;
use maps::{Map, Persistent};

const SNAPSHOT_INTERVALS: [usize; 4] = [1, 10, 100, 1_000];
/// The skip list comes last.
const SHARINGS: [Sharing; 6] = [
    Sharing::Published(1),
    Sharing::Published(10),
    Sharing::Published(100),
    Sharing::Locked(1),
    Sharing::Locked(100),
    Sharing::SkipList,
];
/// The rows of the first table.
const NAMES: [&str; 6] = ["PART", "PART, compacted", "HashMap", "BTreeMap", "imbl::OrdMap", "crossbeam-skiplist"];
const HASH_MAP: usize = 2;
const BTREE_MAP: usize = 3;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many keys each map holds
    #[arg(long, default_value_t = 10_000_000, value_parser = value_parser!(u32).range(1_000..=1_000_000_000))]
    keys: u32,
    /// How many rounds each median is taken over
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..=25))]
    rounds: u8,
    /// The sets of keys to run
    #[arg(long, value_delimiter = ',', default_value = "dense,sparse,filesystem")]
    sets: Vec<Set>,
    /// The directory whose names and shape the filesystem keys take
    #[arg(long, default_value = "/usr")]
    tree: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Set {
    Dense,
    Sparse,
    Filesystem,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let (count, rounds) = (options.keys as usize, usize::from(options.rounds));
    // Each round of a later test inserts keys of its own.
    let batch = count / 100;
    let total = count + batch * rounds * (SNAPSHOT_INTERVALS.len() + SHARINGS.len());
    let mut ratios = Table::new(["measure", "ratio"]);
    for &set in &options.sets {
        let mut trial = Trial { set, count, rounds, batch, ratios: &mut ratios };
        match set {
            Set::Dense => trial.run(&keys::dense(total))?,
            Set::Sparse => trial.run(&keys::sparse(total))?,
            Set::Filesystem => {
                let keys = keys::filesystem(total, &options.tree);
                trial.run(&keys.map_err(|error| format!("{}: {error}", options.tree.display()))?)?;
            }
        }
    }
    print!("## PART against its peers\n\n{ratios}");
    Ok(())
}

/// The measurements on one set of keys.
struct Trial<'a> {
    set: Set,
    count: usize,
    rounds: usize,
    batch: usize,
    ratios: &'a mut Table,
}

impl Trial<'_> {
    fn run<K: Key>(&mut self, keys: &[K]) -> Result<()> {
        println!("## {} {} keys\n\nRates are in millions a second.\n", figure(self.count as f64), self.name());
        let (present, fresh) = keys.split_at(self.count);
        let (for_snapshots, for_races) = fresh.split_at(self.batch * self.rounds * SNAPSHOT_INTERVALS.len());
        let mut rng = fastrand::Rng::with_seed(2);
        let probes: Vec<K> =
            (0..self.count / 20 * self.rounds).map(|_| present[rng.usize(..self.count)].clone()).collect();

        let mut costs = Vec::new();
        let mut part = fill(Part::new(), present, &mut costs)?;
        let before = resident_bytes()?;
        let mut compacted = part.clone();
        compacted.compact();
        costs.push(["".to_owned(), figure(resident_bytes()?.saturating_sub(before) as f64 / self.count as f64)]);
        let hash = fill(HashMap::new(), present, &mut costs)?;
        let btree = fill(BTreeMap::new(), present, &mut costs)?;
        let mut ord = fill(OrdMap::new(), present, &mut costs)?;
        let list = fill(SkipMap::new(), present, &mut costs)?;

        self.reads([&part, &compacted, &hash, &btree, &ord, &list], &probes, costs);
        self.snapshots([&mut part, &mut ord], for_snapshots);
        self.races(&mut part, &list, for_races, &probes);
        Ok(())
    }

    fn reads<K>(&mut self, mut maps: [&dyn Map<K>; 6], probes: &[K], costs: Vec<[String; 2]>) {
        let (each, scanned) = (probes.len() / self.rounds, self.count / 4);
        let [lookups] = alternate(&mut maps, self.rounds, |map, round| {
            [rate(each, || assert_eq!(map.get_all(&probes[round * each..][..each]), each as u64))]
        });
        let [scans] = alternate(&mut maps, self.rounds, |map, _| {
            [rate(scanned, || assert_eq!(map.scan(scanned), scanned as u64))]
        });
        let mut table = Table::new(["map", "inserts", "lookups", "scanned entries", "resident bytes a key"]);
        for (index, [inserts, bytes]) in costs.into_iter().enumerate() {
            let note = if index == HASH_MAP { " (unordered)" } else { "" };
            table.row([NAMES[index].to_owned(), inserts, figure(lookups[index]), figure(scans[index]) + note, bytes]);
        }
        println!("{table}");
        self.ratio("lookups, to HashMap", lookups[0] / lookups[HASH_MAP]);
        self.ratio("lookups, to BTreeMap", lookups[0] / lookups[BTREE_MAP]);
        self.ratio("scan, to BTreeMap", scans[0] / scans[BTREE_MAP]);
        self.ratio("scan after compaction, to BTreeMap", scans[1] / scans[BTREE_MAP]);
    }

    fn snapshots<K>(&mut self, mut maps: [&mut dyn Persistent<K>; 2], fresh: &[K]) {
        let mut table = Table::new(["inserts, with a snapshot every", "PART", "imbl::OrdMap", "ratio"]);
        for (interval, fresh) in SNAPSHOT_INTERVALS.into_iter().zip(fresh.chunks(self.batch * self.rounds)) {
            let [rates] = alternate(&mut maps, self.rounds, |map, round| {
                [rate(self.batch, || map.insert_with_snapshots(&fresh[round * self.batch..][..self.batch], interval))]
            });
            table.row(iter::once(interval.to_string()).chain([rates[0], rates[1], rates[0] / rates[1]].map(figure)));
            if interval == 1_000 {
                self.ratio("inserts with a snapshot every 1,000, to imbl::OrdMap", rates[0] / rates[1]);
            }
        }
        println!("{table}");
    }

    fn races<K: Key>(&mut self, part: &mut Part<u32>, list: &SkipMap<K, u32>, fresh: &[K], probes: &[K]) {
        let mut batches = fresh.chunks(self.batch);
        let [inserts, lookups] = alternate(&mut { SHARINGS }, self.rounds, |sharing, _| {
            sharing.race(part, list, batches.next().unwrap_or_default(), probes).map(|rate| rate / 1e6)
        });
        let mut table = Table::new(["one writer beside one reader", "inserts", "lookups"]);
        for ((sharing, rate), lookups) in SHARINGS.into_iter().zip(inserts).zip(lookups) {
            table.row([sharing.name(), figure(rate), figure(lookups)]);
            if !matches!(sharing, Sharing::SkipList) {
                let measure = format!("inserts beside a reader ({}), to crossbeam-skiplist", sharing.name());
                self.ratio(&measure, rate / inserts[SHARINGS.len() - 1]);
            }
        }
        println!("{table}");
    }

    fn name(&self) -> &'static str {
        match self.set {
            Set::Dense => "dense",
            Set::Sparse => "sparse",
            Set::Filesystem => "filesystem",
        }
    }

    fn ratio(&mut self, measure: &str, ratio: f64) {
        self.ratios.row([format!("{} keys: {measure}", self.name()), times(ratio)]);
    }
}

/// Millions a second.
fn rate(count: usize, work: impl FnOnce()) -> f64 {
    count as f64 / seconds(work) / 1e6
}

/// Inserts `keys`, and notes the rate and the resident bytes a key in `costs`.
fn fill<K, M: Map<K>>(mut map: M, keys: &[K], costs: &mut Vec<[String; 2]>) -> Result<M> {
    let before = resident_bytes()?;
    let inserts = rate(keys.len(), || map.insert_all(keys));
    let bytes = resident_bytes()?.saturating_sub(before) as f64 / keys.len() as f64;
    costs.push([inserts, bytes].map(figure));
    Ok(map)
}
