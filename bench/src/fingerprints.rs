//! The Write Buffer tree against fjall and the stratified B-tree, on random keys and data ten times the memory.
//!
//! A record is a key of 8 bytes and a value. The time for inserts includes making them durable. fjall and the WB tree
//! in a file read through the host's page cache; the two contenders in an image use direct I/O where the host allows.

use std::env;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::value_parser;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use stratafs_engine::device::FileDevice;
use stratafs_engine::wb::{Shape, Storage, TemporaryStorage, WbStats, WbTree};
use stratafs_engine::{Engine, FormatOptions, Intent, OpenOptions, Version};
use stratafs_report::{Table, figure};

use crate::Result;
use crate::measure::{scatter, with_peak_memory};

/// Records in a transaction or a batch, for the contenders that have them.
const BATCH: u64 = 1_000;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The memory that each contender is given, in MiB
    #[arg(long, default_value_t = 12, value_parser = value_parser!(u32).range(4..=65_536))]
    memory_mib: u32,
    /// How many stored keys are looked up
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u64).range(1..))]
    lookups: u64,
    /// Where the data goes
    #[arg(long, default_value_os_t = env::temp_dir())]
    directory: PathBuf,
}

/// A map under test, in which record `number` has the key `scatter(number)` and `V` words of value.
trait Contender<const V: usize> {
    fn insert(&mut self, numbers: std::ops::Range<u64>) -> Result<()>;
    fn holds(&mut self, number: u64) -> Result<bool>;
}

fn value<const V: usize>(number: u64) -> [u64; V] {
    std::array::from_fn(|word| scatter(number + ((word as u64 + 1) << 48)) | 1)
}

fn record<const V: usize>(number: u64) -> ([u8; 8], [[u8; 8]; V]) {
    (scatter(number).to_be_bytes(), value(number).map(u64::to_le_bytes))
}

impl<S: Storage, const V: usize> Contender<V> for WbTree<S, V> {
    fn insert(&mut self, mut numbers: std::ops::Range<u64>) -> Result<()> {
        Ok(numbers.try_for_each(|number| WbTree::insert(self, scatter(number), value(number)))?)
    }

    fn holds(&mut self, number: u64) -> Result<bool> {
        Ok(self.get(scatter(number))? == Some(value(number)))
    }
}

impl<const V: usize> Contender<V> for (Database, Keyspace) {
    fn insert(&mut self, numbers: std::ops::Range<u64>) -> Result<()> {
        let mut batch = self.0.batch();
        numbers.map(record::<V>).for_each(|(key, value)| batch.insert(&self.1, key, value.as_flattened()));
        Ok(batch.commit()?)
    }

    fn holds(&mut self, number: u64) -> Result<bool> {
        let (key, value) = record::<V>(number);
        Ok(self.1.get(key)?.is_some_and(|found| *found == *value.as_flattened()))
    }
}

impl<const V: usize> Contender<V> for (&Engine, Version) {
    fn insert(&mut self, numbers: std::ops::Range<u64>) -> Result<()> {
        let mut transaction = self.0.begin(Intent::Grow { bytes: 0 })?;
        numbers.map(record::<V>).try_for_each(|(key, value)| transaction.put(self.1, &key, value.as_flattened()))?;
        Ok(transaction.commit()?)
    }

    fn holds(&mut self, number: u64) -> Result<bool> {
        let (key, value) = record::<V>(number);
        Ok(self.0.view(self.1)?.get(&key)?.is_some_and(|found| found == value.as_flattened()))
    }
}

struct Rates {
    inserts: f64,
    lookups: f64,
    peak_mib: f64,
}

struct Experiment<'a> {
    directory: &'a Path,
    memory_bytes: usize,
    records: u64,
    lookups: u64,
}

impl Experiment<'_> {
    fn measure<C: Contender<V>, const V: usize>(
        &self,
        map: &mut C,
        finish: impl Fn(&mut C) -> Result<()>,
    ) -> Result<Rates> {
        let filling = with_peak_memory(|| {
            let mut starts = (0..self.records).step_by(BATCH as usize);
            starts.try_for_each(|start| map.insert(start..self.records.min(start + BATCH)))?;
            finish(map)
        })?;
        let looking = with_peak_memory(|| {
            (0..self.lookups).map(|turn| scatter(!turn) % self.records).try_for_each(|number| {
                if map.holds(number)? { Ok(()) } else { Err(format!("record {number} was lost").into()) }
            })
        })?;
        let (inserts, lookups) = (self.records as f64 / filling.seconds, self.lookups as f64 / looking.seconds);
        Ok(Rates { inserts, lookups, peak_mib: filling.peak_mib })
    }

    fn shape<const V: usize>(&self) -> Shape {
        Shape { node_rows: self.memory_bytes / 8 / (8 + 8 * V), fan_out: 32, fast_splits: 2 }
    }

    fn with_engine<T>(&self, cache_bytes: usize, work: impl FnOnce(&Engine, Version) -> Result<T>) -> Result<T> {
        let directory = tempfile::tempdir_in(self.directory)?;
        let size_bytes = (100 * self.memory_bytes as u64).max(1 << 30);
        let device = Arc::new(FileDevice::create(directory.path().join("image"), Some(size_bytes), false)?);
        Engine::format(device.clone(), &FormatOptions::default())?;
        let mut options = OpenOptions::default();
        options.cache_bytes = cache_bytes;
        let engine = Engine::open(device, &options)?;
        let mut transaction = engine.begin(Intent::Grow { bytes: 0 })?;
        let version = transaction.create_version();
        transaction.commit()?;
        let outcome = work(&engine, version)?;
        engine.close()?;
        Ok(outcome)
    }

    fn wb_in_file<const V: usize>(&self) -> Result<(Rates, WbStats)> {
        let mut tree = WbTree::<_, V>::new(TemporaryStorage::new(self.directory)?, self.shape::<V>());
        let rates = self.measure(&mut tree, |tree| {
            tree.save()?;
            Ok(tree.storage().sync()?)
        })?;
        Ok((rates, tree.stats()))
    }

    fn wb_in_image<const V: usize>(&self) -> Result<Rates> {
        self.with_engine(self.memory_bytes / 4, |engine, version| {
            let mut tree = WbTree::<_, V>::load(engine, version, self.shape::<V>())?;
            self.measure(&mut tree, |tree| Ok(tree.commit().and_then(|()| engine.sync())?))
        })
    }

    fn stratified<const V: usize>(&self) -> Result<Rates> {
        self.with_engine(self.memory_bytes, |engine, version| {
            self.measure::<_, V>(&mut (engine, version), |_| Ok(engine.sync()?))
        })
    }

    /// A quarter of the memory for the memtable being filled, a quarter for one being flushed, and half for the cache.
    fn fjall<const V: usize>(&self) -> Result<Rates> {
        let (directory, memory_bytes) = (tempfile::tempdir_in(self.directory)?, self.memory_bytes as u64);
        let database =
            Database::builder(&directory).cache_size(memory_bytes / 2).manual_journal_persist(true).open()?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(memory_bytes / 4);
        let keyspace = database.keyspace("records", options)?;
        self.measure::<_, V>(&mut (database, keyspace), |(database, _)| Ok(database.persist(PersistMode::SyncAll)?))
    }
}

fn compare<const V: usize>(options: &Options) -> Result<()> {
    let (memory_bytes, record_bytes) = ((options.memory_mib as usize) << 20, 8 + 8 * V);
    let records = (10 * memory_bytes / record_bytes) as u64;
    let experiment = Experiment { directory: &options.directory, memory_bytes, records, lookups: options.lookups };
    let (in_file, stats) = experiment.wb_in_file::<V>()?;
    let contenders = [
        ("WB tree in a file", in_file),
        ("WB tree in an image", experiment.wb_in_image::<V>()?),
        ("stratified B-tree", experiment.stratified::<V>()?),
        ("fjall", experiment.fjall::<V>()?),
    ];
    let [.., (_, fjall)] = &contenders;
    let mut table = Table::new(["store", "inserts a second", "× fjall", "lookups a second", "× fjall", "peak MiB"]);
    for (name, Rates { inserts, lookups, peak_mib }) in &contenders {
        let figures = [*inserts, inserts / fjall.inserts, *lookups, lookups / fjall.lookups, *peak_mib].map(figure);
        table.row([name.to_string()].into_iter().chain(figures));
    }
    println!("{} records of {record_bytes} bytes, with {} MiB\n\n{table}", figure(records as f64), options.memory_mib);
    let (key_bytes, reads) =
        (stats.index_bytes as f64 / records as f64, stats.lookup_reads as f64 / options.lookups as f64);
    println!("The WB tree takes {} bytes of memory a key and {} reads a lookup.\n", figure(key_bytes), figure(reads));
    Ok(())
}

pub(crate) fn run(options: &Options) -> Result<()> {
    compare::<1>(options)?;
    compare::<7>(options)?;
    compare::<31>(options)
}
