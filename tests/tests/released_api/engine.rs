//! The public items of `stratafs-engine` 0.1.0.

use std::collections::HashMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io;
use std::ops::Range;
use std::panic::UnwindSafe;
use std::path::PathBuf;
use std::sync::Arc;

use stratafs_engine::Uuid;
use stratafs_engine::device::{Device, FileDevice, MemoryDevice};
use stratafs_engine::{
    BLOCK_BYTES, Compression, Cursor, Data, Engine, Entry, Error, ErrorStats, FormatOptions, IndexKind, IndexStats,
    Intent, IoStats, MAX_IMAGE_BYTES, MAX_KEY_BYTES, MAX_LABEL_BYTES, MAX_VALUE_BYTES, MIN_IMAGE_BYTES, Object,
    OpenOptions, Position, Result, SpaceStats, Stats, Transaction, Version, VersionInfo, View,
};

use crate::AutoTraits;

implements!(Cursor<'static>: Unpin);
const _: for<'a> fn(&'a mut Cursor<'static>) -> Result<Option<Entry<'a>>> = Cursor::next;

implements!(Data: Debug, AutoTraits);

implements!(Engine: Send, Sync, Unpin);
const _: fn(&Engine) -> SpaceStats = Engine::space;
const _: fn(&Engine) -> Stats = Engine::stats;
const _: fn(Arc<dyn Device>, &FormatOptions) -> Result<()> = Engine::format;
const _: fn(Arc<dyn Device>, &OpenOptions) -> Result<Engine> = Engine::open;
const _: for<'a> fn(&'a Engine) -> &'a FormatOptions = Engine::info;
const _: fn(&Engine, Version) -> Result<View> = Engine::view;
const _: fn(&Engine, Intent) -> Result<Transaction> = Engine::begin;
const _: fn(&Engine) -> Result<()> = Engine::sync;
const _: fn(&Engine) -> Result<()> = Engine::checkpoint;
const _: fn(&Engine) -> Result<()> = Engine::reclaim;
const _: fn(&Engine) -> Result<bool> = Engine::maintain;
const _: fn(&Engine, u64) -> Result<()> = Engine::grow;
const _: fn(&Engine) -> Result<()> = Engine::close;
const _: fn(&Engine) -> bool = Engine::is_writable;
const _: fn(&Engine, Version) -> Option<VersionInfo> = Engine::version;
const _: fn(&Engine) -> Vec<(Version, VersionInfo)> = Engine::versions;
const _: fn(&Engine, Version, Version) -> Option<Version> = Engine::common_ancestor;
const _: fn(&Engine) -> Result<HashMap<Version, u64>> = Engine::exclusive_bytes;

fields!(ErrorStats { healed: u64, damaged: u64, recent: Vec<String>, failure: Option<String> });
implements!(ErrorStats: Clone, Debug, Default, AutoTraits);

fields!(FormatOptions { index: IndexKind, compression: Compression, label: String, uuid: Uuid });
implements!(FormatOptions: Clone, Debug, Default, AutoTraits);
const _: fn(&FormatOptions) -> Result<()> = FormatOptions::validate;

fields!(IndexStats { stored_bytes: u64, buffered_bytes: u64, cached_bytes: u64, cache_hits: u64, cache_misses: u64 });
implements!(IndexStats: Clone, Debug, Default, AutoTraits);

fields!(IoStats { backend: String, reads: u64, read_bytes: u64, writes: u64, written_bytes: u64, flushes: u64 });
implements!(IoStats: Clone, Debug, Default, AutoTraits);

implements!(Object: Debug, Hash, Ord, Copy, AutoTraits);

fields!(OpenOptions {
    read_only: bool,
    cache_bytes: usize,
    compression: Option<Compression>,
    background: bool,
    salvage: bool,
});
implements!(OpenOptions: Clone, Debug, Default, AutoTraits);

fields!(Position { version: Version, object: Object, offset: u64 });
implements!(Position: Debug, Copy, Eq, AutoTraits);

fields!(SpaceStats { total_bytes: u64, free_bytes: u64, available_bytes: u64 });
implements!(SpaceStats: Debug, Default, Copy, Eq, AutoTraits);

fields!(Stats {
    space: SpaceStats,
    index: IndexStats,
    io: IoStats,
    errors: ErrorStats,
    compression: Compression,
    read_only: bool,
    reclaiming: bool,
});
implements!(Stats: Clone, Debug, AutoTraits);

implements!(Transaction: Send, Sync, Unpin);
const _: fn(&mut Transaction, Version, Object, u64, usize) -> Result<Data> = Transaction::read;
const _: fn(&mut Transaction, Version, Object, u64, &[u8]) -> Result<i64> = Transaction::write;
const _: fn(&mut Transaction, Version, Object, Range<u64>) -> Result<i64> = Transaction::punch;
const _: fn(&mut Transaction, Position, Position, u64) -> Result<i64> = Transaction::share;
const _: for<'a> fn(&'a mut Transaction, Version) -> Result<&'a View> = Transaction::view;
const _: fn(&mut Transaction, Version, &[u8]) -> Result<Option<Vec<u8>>> = Transaction::get;
const _: fn(&mut Transaction, Version, &[u8], &[u8]) -> Result<()> = Transaction::put;
const _: fn(&mut Transaction, Version, &[u8]) -> Result<()> = Transaction::delete;
const _: fn(&mut Transaction) -> Version = Transaction::create_version;
const _: fn(&mut Transaction, Version) -> Result<Version> = Transaction::clone_version;
const _: fn(&mut Transaction, Version) = Transaction::retire;
const _: fn(Transaction) -> Result<()> = Transaction::commit;

implements!(Version: Debug, Display, Hash, Ord, Copy, AutoTraits);
const _: Version = Version::GLOBAL;

fields!(VersionInfo { parent: Option<Version>, children: usize, held: bool, logical_bytes: u64, stored_bytes: u64 });
implements!(VersionInfo: Debug, Copy, Eq, AutoTraits);

implements!(View: Send, Sync, Unpin);
const _: fn(&View) -> Version = View::version;
const _: fn(&View, &[u8]) -> Result<Option<Vec<u8>>> = View::get;
const _: for<'a> fn(&'a View, &[u8], &[u8]) -> Cursor<'a> = View::range;
const _: for<'a> fn(&'a View, &[u8]) -> Cursor<'a> = View::prefix;
const _: for<'a> fn(&'a View, &[u8]) -> Cursor<'a> = View::range_from;
const _: fn(&View, Object, u64, usize) -> Result<Data> = View::read;

implements!(FileDevice: Device, AutoTraits);
const _: fn(PathBuf, bool) -> io::Result<FileDevice> = FileDevice::open;
const _: fn(PathBuf, Option<u64>, bool) -> io::Result<FileDevice> = FileDevice::create;
const _: fn(FileDevice) -> FileDevice = FileDevice::without_io_uring;

implements!(MemoryDevice: Clone, Device, Send, Sync, Unpin, UnwindSafe);
const _: fn(u64) -> MemoryDevice = MemoryDevice::new;

implements!(Compression: Debug, Default, Display, Hash, Copy, Eq, AutoTraits);
const _: &[Compression] = Compression::ALL;

implements!(Error: Clone, Debug, Display, std::error::Error, From<io::Error>, Send, Sync, Unpin);

implements!(IndexKind: Debug, Default, Display, Hash, Copy, Eq, AutoTraits);
const _: &[IndexKind] = IndexKind::ALL;

implements!(Intent: Debug, Copy, Eq, AutoTraits);

const _: usize = BLOCK_BYTES;
const _: () = assert!(matches!(BLOCK_BYTES, 4096));

const _: u64 = MAX_IMAGE_BYTES;
const _: () = assert!(matches!(MAX_IMAGE_BYTES, 281_474_976_710_656));

const _: usize = MAX_KEY_BYTES;
const _: () = assert!(matches!(MAX_KEY_BYTES, 500));

const _: usize = MAX_LABEL_BYTES;
const _: () = assert!(matches!(MAX_LABEL_BYTES, 255));

const _: usize = MAX_VALUE_BYTES;
const _: () = assert!(matches!(MAX_VALUE_BYTES, 4200));

const _: u64 = MIN_IMAGE_BYTES;
const _: () = assert!(matches!(MIN_IMAGE_BYTES, 33_554_432));

implements!(Data: std::ops::Deref<Target = [u8]>);
const _: fn(Entry<'static>) -> (&'static [u8], &'static [u8]) = |entry| entry;
const _: fn(Result<u8>) -> std::result::Result<u8, Error> = |result| result;
const _: fn(Result<u8, i8>) -> std::result::Result<u8, i8> = |result| result;

const _: fn(u64) -> Version = Version;
const _: fn(u64) -> Object = Object;
const _: Position = Position { version: Version(1), object: Object(1), offset: 0 };
const _: [Intent; 3] = [Intent::Grow { bytes: 0u64 }, Intent::Shrink, Intent::Retire];
const _: () = assert!(Compression::None as u8 == 0 && Compression::Lz4 as u8 == 1 && Compression::Zstd as u8 == 2);
const _: () = assert!(IndexKind::Stratified as u8 == 1 && IndexKind::Cow as u8 == 2);

const _: fn(Arc<io::Error>) -> Error = Error::Io;
const _: [fn(String) -> Error; 4] = [Error::Damaged, Error::Unrecognized, Error::Failed, Error::Invalid];
const _: [fn(Version) -> Error; 2] = [Error::NoSuchVersion, Error::Frozen];
const _: fn() -> [Error; 3] = || [Error::NoSpace, Error::ReadOnly, Error::Conflict];

/// A device with the methods that the release required, and no others.
pub(crate) struct OwnDevice(pub(crate) FileDevice);

impl Device for OwnDevice {
    fn size_bytes(&self) -> u64 {
        self.0.size_bytes()
    }

    fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        self.0.read(requests)
    }

    fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()> {
        self.0.write(requests)
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }

    fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        self.0.discard(offset, length_bytes)
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        self.0.grow(size_bytes)
    }

    fn backend(&self) -> String {
        "own".into()
    }
}

const _: fn(&OwnDevice, u64, u64) -> io::Result<()> = Device::provision;
implements!(Arc<dyn Device>: Send, Sync);
