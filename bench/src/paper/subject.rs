//! The stores under test, behind one trait.
//!
//! In all of them a transaction is atomic and is not flushed by itself. [`Subject::settle`] makes it durable.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use redb::{ReadableDatabase, ReadableTable};
use stratafs_engine::device::{Device, FileDevice};
use stratafs_engine::{Engine, FormatOptions, IndexKind, Intent, OpenOptions, Version};

use super::Settings;
use super::counting::{CountingDevice, Traffic};
use super::workload::{PAIR_BYTES, Pair, Put, RANGE_ENTRIES};
use crate::Result;

/// The block size in the paper.
pub(super) const NODE_BYTES: usize = 32 << 10;

pub(super) trait Subject {
    /// Adds the next version.
    fn clone_version(&mut self, _parent: u32) -> Result<()> {
        Err("this store has no versions".into())
    }

    /// Inserts in one transaction.
    fn put(&mut self, puts: &[Put]) -> Result<()>;

    /// Makes everything durable, and finishes the background work that is due.
    fn settle(&mut self) -> Result<()>;

    /// Whether a lookup finds the pair's value.
    fn holds(&self, version: u32, pair: &Pair) -> Result<bool>;

    /// Visits the first [`RANGE_ENTRIES`] entries from `start`.
    fn scan(&self, version: u32, start: &[u8], visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()>;

    fn stored_bytes(&self) -> Result<u64>;

    /// All device I/O so far, where it can be counted.
    fn traffic(&self) -> Option<Traffic> {
        None
    }

    /// How I/O is done.
    fn backend(&self) -> String {
        "the host's page cache, unlimited".into()
    }
}

pub(super) struct EngineSubject {
    engine: Engine,
    device: Arc<CountingDevice>,
    versions: Vec<Version>,
}

impl EngineSubject {
    pub(super) fn create(directory: &Path, settings: &Settings, index: IndexKind, stratify: bool) -> Result<Self> {
        // The image is sparse, and large enough that no index runs short of space.
        let size_bytes = (u64::from(settings.pairs) * PAIR_BYTES as u64 * 32).next_multiple_of(1 << 30) + (4 << 30);
        let device =
            Arc::new(CountingDevice::new(FileDevice::create(directory.join("image"), Some(size_bytes), false)?));
        let mut format = FormatOptions::default();
        format.index = index;
        format.node_bytes = NODE_BYTES;
        format.stratify = stratify;
        format.level_ratio = settings.level_ratio.unwrap_or(format.level_ratio);
        Engine::format(device.clone(), &format)?;
        let mut options = OpenOptions::default();
        options.cache_bytes = settings.memory_bytes();
        options.buffer_bytes = settings.buffer_percent.map(|percent| options.cache_bytes / 100 * usize::from(percent));
        let engine = Engine::open(device.clone(), &options)?;
        let mut transaction = engine.begin(Intent::Grow { bytes: 0 })?;
        let root = transaction.create_version();
        transaction.commit()?;
        Ok(Self { engine, device, versions: vec![root] })
    }
}

impl Subject for EngineSubject {
    fn clone_version(&mut self, parent: u32) -> Result<()> {
        let mut transaction = self.engine.begin(Intent::Grow { bytes: 0 })?;
        self.versions.push(transaction.clone_version(self.versions[parent as usize])?);
        Ok(transaction.commit()?)
    }

    fn put(&mut self, puts: &[Put]) -> Result<()> {
        let mut transaction = self.engine.begin(Intent::Grow { bytes: 0 })?;
        for put in puts {
            let pair = Pair::new(put.pair);
            transaction.put(self.versions[put.version as usize], pair.key(), pair.value())?;
        }
        Ok(transaction.commit()?)
    }

    fn settle(&mut self) -> Result<()> {
        self.engine.checkpoint()?;
        while self.engine.maintain()? {}
        Ok(self.engine.checkpoint()?)
    }

    fn holds(&self, version: u32, pair: &Pair) -> Result<bool> {
        Ok(self.engine.view(self.versions[version as usize])?.get(pair.key())?.as_deref() == Some(pair.value()))
    }

    fn scan(&self, version: u32, start: &[u8], visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        let view = self.engine.view(self.versions[version as usize])?;
        let mut cursor = view.range_from(start);
        for _ in 0..RANGE_ENTRIES {
            let Some((key, value)) = cursor.next()? else { break };
            visit(key, value);
        }
        Ok(())
    }

    fn stored_bytes(&self) -> Result<u64> {
        Ok(self.engine.stats().index.stored_bytes)
    }

    fn traffic(&self) -> Option<Traffic> {
        Some(self.device.traffic())
    }

    fn backend(&self) -> String {
        self.device.backend()
    }
}

/// fjall with its default settings, and the same memory for its cache as the engine has in all.
pub(super) struct Fjall {
    database: fjall::Database,
    keyspace: fjall::Keyspace,
}

impl Fjall {
    pub(super) fn create(directory: &Path, settings: &Settings) -> Result<Self> {
        let database = fjall::Database::builder(directory).cache_size(settings.memory_bytes() as u64).open()?;
        let keyspace = database.keyspace("pairs", fjall::KeyspaceCreateOptions::default)?;
        Ok(Self { database, keyspace })
    }
}

impl Subject for Fjall {
    fn put(&mut self, puts: &[Put]) -> Result<()> {
        let mut batch = self.database.batch();
        for pair in puts.iter().map(|put| Pair::new(put.pair)) {
            batch.insert(&self.keyspace, pair.key(), pair.value());
        }
        Ok(batch.commit()?)
    }

    fn settle(&mut self) -> Result<()> {
        self.keyspace.rotate_memtable_and_wait()?;
        // fjall has no call that waits for compactions, and one may start shortly after another, so this polls.
        let mut quiet_polls = 0;
        while quiet_polls < 3 {
            std::thread::sleep(Duration::from_millis(2));
            let busy = self.database.outstanding_flushes() + self.database.active_compactions() > 0;
            quiet_polls = if busy { 0 } else { quiet_polls + 1 };
        }
        Ok(self.database.persist(fjall::PersistMode::SyncData)?)
    }

    fn holds(&self, _version: u32, pair: &Pair) -> Result<bool> {
        Ok(self.keyspace.get(pair.key())?.as_deref() == Some(pair.value()))
    }

    fn scan(&self, _version: u32, start: &[u8], visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        for entry in self.keyspace.range(start..).take(RANGE_ENTRIES) {
            let (key, value) = entry.into_inner()?;
            visit(&key, &value);
        }
        Ok(())
    }

    fn stored_bytes(&self) -> Result<u64> {
        Ok(self.keyspace.disk_space())
    }
}

const REDB_TABLE: redb::TableDefinition<&[u8], &[u8]> = redb::TableDefinition::new("pairs");

/// redb with its default settings, and the same memory for its cache as the engine has in all.
pub(super) struct Redb {
    database: redb::Database,
    path: PathBuf,
}

impl Redb {
    pub(super) fn create(directory: &Path, settings: &Settings) -> Result<Self> {
        let path = directory.join("redb");
        Ok(Self { database: redb::Database::builder().set_cache_size(settings.memory_bytes()).create(&path)?, path })
    }
}

impl Subject for Redb {
    fn put(&mut self, puts: &[Put]) -> Result<()> {
        let mut transaction = self.database.begin_write()?;
        transaction.set_durability(redb::Durability::None)?;
        let mut table = transaction.open_table(REDB_TABLE)?;
        for pair in puts.iter().map(|put| Pair::new(put.pair)) {
            table.insert(pair.key(), pair.value())?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn settle(&mut self) -> Result<()> {
        Ok(self.database.begin_write()?.commit()?)
    }

    fn holds(&self, _version: u32, pair: &Pair) -> Result<bool> {
        let table = self.database.begin_read()?.open_table(REDB_TABLE)?;
        Ok(table.get(pair.key())?.is_some_and(|value| value.value() == pair.value()))
    }

    fn scan(&self, _version: u32, start: &[u8], visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        let table = self.database.begin_read()?.open_table(REDB_TABLE)?;
        for entry in table.range(start..)?.take(RANGE_ENTRIES) {
            let (key, value) = entry?;
            visit(key.value(), value.value());
        }
        Ok(())
    }

    fn stored_bytes(&self) -> Result<u64> {
        Ok(self.path.metadata()?.len())
    }
}
