//! Creates stratafs images, empty or filled from a directory.
//!
//! Whatever can be checked is checked before the first byte of an existing file or device changes. A later failure
//! removes the image again, so that a half-filled one is never taken for a complete copy. If the process is killed,
//! what it leaves does not mount.
//!
//! Items that are hidden from this documentation serve the other stratafs crates, and may change in any release.

mod fill;
mod prefetch;
mod source;

use std::fmt::Display;
use std::fs::{self, File, Metadata};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::{getegid, geteuid};
use stratafs_engine::device::{Device, FileDevice};
use stratafs_engine::{Compression, Engine, FormatOptions, MIN_IMAGE_BYTES, Uuid, check_image_size};
use stratafs_fs::{Caller, Escaped, Filesystem};

use crate::source::Source;

/// What to create.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The size of the image. Without one, an existing file or device keeps its own.
    pub size_bytes: Option<u64>,
    /// The index, compression, label and UUID.
    pub format: FormatOptions,
    /// A directory whose contents the image starts with.
    pub from: Option<PathBuf>,
    /// Whether to erase a file or device that holds data.
    pub force: bool,
}

/// How much of [`Options::from`] has been copied.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// Names of every kind.
    pub files: u64,
    /// File data, without holes.
    pub bytes: u64,
}

/// Is told how a copy goes, and may cancel it.
pub type Observer<'a> = dyn Fn(Progress) -> ControlFlow<()> + Sync + 'a;

/// What was created.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// The size of the image.
    pub size_bytes: u64,
    /// Its identity.
    pub uuid: Uuid,
    /// What it was filled with.
    pub copied: Progress,
}

/// Why an image was not created: one line that names a path and a cause.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", Escaped(path.as_os_str().as_bytes()))]
pub struct Error {
    path: PathBuf,
    cause: String,
}

impl Error {
    fn new(path: impl Into<PathBuf>, cause: impl Display) -> Self {
        let cause = cause.to_string();
        Self { path: path.into(), cause: cause.split(" (os error").next().unwrap_or_default().into() }
    }
}

/// Formats the file or block device at `image`. Its root directory belongs to the calling user.
///
/// A file is made if there is none. One that holds data is refused without [`Options::force`], and one that is in use
/// always. `progress` is called now and then while a directory is copied, and cancelling counts as a failure.
///
/// What the file held is gone once the copy has begun, even if that then fails, as for want of space.
pub fn create(image: &Path, options: &Options, progress: &Observer<'_>) -> Result<Summary, Error> {
    options.format.validate().map_err(|error| Error::new(image, error))?;
    options.size_bytes.map_or(Ok(()), check_image_size).map_err(|error| Error::new(image, error))?;
    let before = fs::metadata(image).ok();
    let source = options.from.as_deref().map(Source::open).transpose()?;
    if let (Some(directory), Some(old), true) = (&options.from, &before, options.force) {
        check_fit(image, options, Source::open(directory)?.without((old.dev(), old.ino())).data_bytes()?)?;
        if progress(Progress::default()).is_break() {
            return Err(Error::new(image, "cancelled, and left as it was"));
        }
    }

    let device = FileDevice::create(image, options.size_bytes, options.force);
    let device = Arc::new(device.map_err(|error| Error::new(image, error))?);
    let outcome = build(image, device.clone(), options, source, progress);
    if outcome.is_err() {
        // The device is still locked. The first error is the one that the user needs.
        let _ = erase(image, before.as_ref());
    }
    outcome
}

/// Refuses data that cannot fit. How much compression saves, and how much the records take, only the copy shows.
fn check_fit(image: &Path, options: &Options, data_bytes: u64) -> Result<(), Error> {
    let size_bytes = options.size_bytes.or_else(|| Some(FileDevice::open(image, true).ok()?.size_bytes()));
    if options.format.compression == Compression::None && size_bytes.is_some_and(|size| data_bytes > size) {
        let mebibytes = data_bytes.div_ceil(1 << 20);
        return Err(Error::new(image, format!("too small for {mebibytes} MiB of files; give a larger --size")));
    }
    Ok(())
}

fn build(
    image: &Path,
    device: Arc<FileDevice>,
    options: &Options,
    source: Option<Source>,
    progress: &Observer<'_>,
) -> Result<Summary, Error> {
    let size_bytes = device.size_bytes();
    let mut filesystem = format(device, options).map_err(|error| Error::new(image, error))?;
    let copied = match source {
        Some(source) => {
            let own = fs::metadata(image).map_err(|error| Error::new(image, error))?;
            fill::fill(&mut filesystem, image, source.without((own.dev(), own.ino())), progress)?
        }
        None => Progress::default(),
    };
    filesystem.seal().and_then(|()| filesystem.close()).map_err(|error| Error::new(image, error))?;
    Ok(Summary { size_bytes, uuid: filesystem.engine().info().uuid, copied })
}

fn format(device: Arc<FileDevice>, options: &Options) -> stratafs_fs::Result<Filesystem> {
    Engine::format(device.clone(), &options.format)?;
    let mut open = stratafs_fs::engine_options();
    open.background = options.from.is_some();
    open.unlogged = options.from.is_some();
    let owner = Caller::new(geteuid().as_raw(), getegid().as_raw());
    Filesystem::create_unsealed(Engine::open(device, &open)?, owner, stratafs_fs::Options::default())
}

/// Removes an image that could not be completed. What existed `before` is left blank.
fn erase(image: &Path, before: Option<&Metadata>) -> std::io::Result<()> {
    let Some(before) = before else { return fs::remove_file(image) };
    let file = File::options().write(true).open(image)?;
    if before.is_file() {
        file.set_len(0)?;
        file.set_len(before.len())?;
    } else {
        // The smallest image holds both copies of the superblock.
        file.write_all_at(&vec![0; MIN_IMAGE_BYTES as usize], 0)?;
    }
    file.sync_all()
}

#[cfg(test)]
mod tests;
