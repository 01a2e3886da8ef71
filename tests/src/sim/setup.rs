//! The options of a simulated filesystem, drawn from a seed.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use fastrand::Rng;
use stratafs_engine::device::{Device, Guard, Image, ImageError, Passphrase, ProbedImage, Protection};
use stratafs_engine::{Compression, Engine, FormatOptions, IndexKind, MIN_IMAGE_BYTES, OpenOptions, Uuid};
use stratafs_fs::{Caller, Clock, Filesystem, Options, Result, Timestamp};

use crate::device::{Disk, History, SimDevice};

/// A clock that moves only when it is told to.
#[derive(Default)]
pub struct StepClock(AtomicI64);

impl StepClock {
    /// A clock that shows `now`.
    pub fn at(now: Timestamp) -> Arc<Self> {
        Arc::new(Self(now.seconds.into()))
    }

    /// Advances the clock.
    pub fn advance(&self, seconds: i64) {
        self.0.fetch_add(seconds, Ordering::Relaxed);
    }
}

impl Clock for StepClock {
    fn now(&self) -> Timestamp {
        let seconds = self.0.load(Ordering::Relaxed);
        Timestamp { seconds, nanos: seconds.rem_euclid(3) as u32 * 499_999_999 }
    }
}

/// How an image is formatted and opened.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Setup {
    pub index: IndexKind,
    pub compression: Compression,
    /// Overrides the image's compression while it is open.
    pub mount_compression: Option<Compression>,
    pub size_bytes: u64,
    /// A tiny write buffer gives a short run many checkpoints, levels and compactions.
    pub buffer_bytes: Option<usize>,
    pub cache_bytes: usize,
    pub node_bytes: usize,
    pub level_ratio: u32,
    pub discards: bool,
    pub paranoid: bool,
    pub background: bool,
    /// The master key is random, so the stored bytes differ from run to run.
    pub encrypted: bool,
}

impl Setup {
    /// The smallest image, with the usual options and no threads.
    pub fn plain(index: IndexKind) -> Self {
        let FormatOptions { compression, node_bytes, level_ratio, .. } = FormatOptions::default();
        Self {
            index,
            compression,
            mount_compression: None,
            size_bytes: MIN_IMAGE_BYTES,
            buffer_bytes: None,
            cache_bytes: 16 << 20,
            node_bytes,
            level_ratio,
            discards: true,
            paranoid: false,
            background: false,
            encrypted: false,
        }
    }

    /// Random options.
    pub fn random(index: IndexKind, rng: &mut Rng) -> Self {
        Self {
            compression: [Compression::None, Compression::None, Compression::Lz4, Compression::Zstd][rng.usize(..4)],
            buffer_bytes: [None, Some(4 << 10), Some(16 << 10), Some(64 << 10)][rng.usize(..4)],
            cache_bytes: [256 << 10, 16 << 20][rng.usize(..2)],
            node_bytes: [4 << 10, 4 << 10, 16 << 10][rng.usize(..3)],
            level_ratio: [2, 4][rng.usize(..2)],
            discards: rng.bool(),
            paranoid: rng.u8(..4) == 0,
            ..Self::plain(index)
        }
    }

    /// A device with this history.
    pub fn device(&self, history: History) -> Arc<SimDevice> {
        let device = SimDevice::resume(history);
        if !self.discards {
            device.ignore_discards();
        }
        device
    }

    /// A disk with an empty filesystem, made at time zero.
    pub fn format(&self) -> Result<Disk> {
        let device = self.device(Disk::new(self.size_bytes).into());
        let mut format = FormatOptions::default();
        (format.index, format.compression) = (self.index, self.compression);
        (format.node_bytes, format.level_ratio) = (self.node_bytes, self.level_ratio);
        format.uuid = Uuid::from_u128(0x5eed);
        let mut protection = Protection::default();
        protection.passphrase = self.encrypted.then(Self::passphrase);
        let image = Image::create(device.clone(), &protection).map_err(as_io_error)?;
        Engine::format(image.device(), &format)?;
        let engine = Engine::open(image.device(), &self.engine_options())?;
        Filesystem::create(engine, Caller::default(), options(Arc::default()))?.close()?;
        Ok(device.disk())
    }

    /// The passphrase of every encrypted image.
    #[allow(clippy::unwrap_used, reason = "it is neither empty nor too long")]
    pub fn passphrase() -> Passphrase {
        Passphrase::new(b"simulated").unwrap().with_least_cost()
    }

    /// The device as the engine sees it.
    pub fn unlock(&self, device: Arc<dyn Device>) -> Result<Arc<dyn Device>> {
        if !self.encrypted {
            return Ok(device);
        }
        let mut probed = ProbedImage::new(device).map_err(as_io_error)?;
        probed.unlock(&Self::passphrase()).map_err(as_io_error)?;
        Ok(probed.open(Guard::Hold, &|_, _| {}).map_err(as_io_error)?.device())
    }

    /// Opens the filesystem on a device, recovering it if need be.
    pub fn open(&self, device: Arc<dyn Device>, clock: Arc<StepClock>) -> Result<Filesystem> {
        Filesystem::open(Engine::open(self.unlock(device)?, &self.engine_options())?, options(clock))
    }

    /// Opens the filesystem on a device without writing to it.
    pub fn open_read_only(&self, device: Arc<dyn Device>) -> Result<Filesystem> {
        let (mut engine_options, mut options) = (self.engine_options(), options(Arc::default()));
        (engine_options.read_only, options.read_only) = (true, true);
        Filesystem::open(Engine::open(self.unlock(device)?, &engine_options)?, options)
    }

    fn engine_options(&self) -> OpenOptions {
        let mut options = stratafs_fs::engine_options();
        (options.buffer_bytes, options.cache_bytes) = (self.buffer_bytes, self.cache_bytes);
        options.compression = self.mount_compression;
        (options.background, options.paranoid) = (self.background, self.paranoid);
        options
    }
}

fn as_io_error(error: ImageError) -> stratafs_engine::Error {
    std::io::Error::other(error).into()
}

fn options(clock: Arc<StepClock>) -> Options {
    let mut options = Options::default();
    // The clock moves between any two openings, so UUIDs do not repeat.
    options.uuid_seed = Some(clock.now().seconds as u64);
    options.clock = clock;
    options
}
