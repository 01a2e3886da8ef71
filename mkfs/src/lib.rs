//! Creates stratafs images, empty or filled from a directory.
//!
//! The options, and as far as possible the source directory, are validated before an existing file or device is
//! overwritten. If a later step fails, the image is removed, so that a partial copy is never mistaken for a complete
//! one. The record that marks the filesystem as complete is written last, so the image of a killed process does not
//! mount.
//!
//! Items that are hidden from this documentation serve the other stratafs crates, and may change in any release.

mod error;
mod fill;
#[doc(hidden)]
pub mod host;

use std::fs::{self, File, Metadata};
use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::{getegid, geteuid};
use stratafs_engine::device::{Device, FileDevice, Image, ImageError, ProbedImage, Protection};
use stratafs_engine::{Compression, Engine, FormatOptions, MIN_IMAGE_BYTES, Uuid, check_image_size};
use stratafs_fs::transfer::Item;
use stratafs_fs::{Caller, Filesystem, Kind};

use crate::error::Cause;
pub use crate::error::Error;
use crate::host::Source;

/// What to create.
#[derive(Clone, Debug, Default)]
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
    /// Whether the image is encrypted, and whether it is shared between hosts.
    pub protection: Protection,
}

/// How much of [`Options::from`] has been copied.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// Directory entries of every type, including directories and hard links.
    pub files: u64,
    /// File data, without holes.
    pub bytes: u64,
}

impl Progress {
    /// Adds an item of a tree. Its root directory does not count.
    #[doc(hidden)]
    pub fn count(&mut self, item: &Item) {
        match item {
            Item::Begin { name, header } if name.is_empty() && header.kind == Kind::Directory => {}
            Item::Begin { .. } | Item::Link { .. } => self.files += 1,
            Item::Data { bytes, .. } => self.bytes += bytes.len() as u64,
            Item::End { .. } | Item::Damaged { .. } => {}
        }
    }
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

/// Formats the file or block device at `image`. Its root directory belongs to the calling user.
///
/// The file is created if it does not exist. A file that holds data is refused without [`Options::force`], and one that
/// is in use is always refused. `progress` is called periodically while a directory is copied. Cancelling is an error.
///
/// The file's old contents are gone once the copy has begun, even if the copy then fails, such as for lack of space.
pub fn create(image: &Path, options: &Options, progress: &Observer<'_>) -> Result<Summary, Error> {
    options.format.validate().map_err(|error| Error::new(image, error))?;
    options.size_bytes.map_or(Ok(()), check_image_size).map_err(|error| Error::new(image, error))?;
    let before = fs::metadata(image).ok();
    let source = options.from.as_deref().map(Source::open_root).transpose()?;
    if let (Some(directory), Some(old), true) = (&options.from, &before, options.force) {
        check_fit(image, options, Source::open_root(directory)?.without((old.dev(), old.ino())).data_bytes()?)?;
        if progress(Progress::default()).is_break() {
            return Err(Error::new(image, Cause::CancelledBeforeWriting));
        }
    }

    if options.force {
        check_no_other_host(image).map_err(|error| Error::new(image, error))?;
    }
    let device = FileDevice::create(image, options.size_bytes, options.force);
    let device = Arc::new(device.map_err(|error| Error::new(image, error))?);
    let outcome = build(image, device.clone(), options, source, progress);
    if outcome.is_err() {
        // `device` still holds the lock. A failure to erase is ignored, since it would hide the original error.
        let _ = erase(image, before.as_ref());
    }
    outcome
}

/// Refuses a shared image that another host is using. The lock of [`FileDevice`] only sees this host.
fn check_no_other_host(image: &Path) -> Result<(), ImageError> {
    match FileDevice::open(image, true) {
        Ok(old) => match ProbedImage::new(Arc::new(old)) {
            Ok(old) => old.check_vacant(&|_, _| {}),
            // Formatting is the way to be rid of an image with a malformed header.
            Err(_) => Ok(()),
        },
        Err(error) if error.kind() == std::io::ErrorKind::ResourceBusy => Err(error.into()),
        // There is no old image, or `FileDevice::create` is about to give the same error.
        Err(_) => Ok(()),
    }
}

/// Refuses data that certainly cannot fit. Metadata overhead and savings from compression are unknown until the copy.
fn check_fit(image: &Path, options: &Options, data_bytes: u64) -> Result<(), Error> {
    let size_bytes = options.size_bytes.or_else(|| Some(FileDevice::open(image, true).ok()?.size_bytes()));
    if options.format.compression == Compression::None && size_bytes.is_some_and(|size| data_bytes > size) {
        return Err(Error::new(image, Cause::TooSmall { data_bytes }));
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
    let protected = Image::create(device, &options.protection).map_err(|error| Error::new(image, error))?;
    let mut filesystem = format(protected.device(), options).map_err(|error| Error::new(image, error))?;
    let copied = match source {
        Some(source) => {
            let own = fs::metadata(image).map_err(|error| Error::new(image, error))?;
            fill::fill(&mut filesystem, image, source.without((own.dev(), own.ino())), progress)?
        }
        None => Progress::default(),
    };
    filesystem.seal().and_then(|()| filesystem.close()).map_err(|error| Error::new(image, error))?;
    protected.close().map_err(|error| Error::new(image, error))?;
    Ok(Summary { size_bytes, uuid: filesystem.engine().info().uuid, copied })
}

fn format(device: Arc<dyn Device>, options: &Options) -> stratafs_fs::Result<Filesystem> {
    Engine::format(device.clone(), &options.format)?;
    let mut open = stratafs_fs::engine_options();
    open.background = options.from.is_some();
    open.unlogged = options.from.is_some();
    let owner = Caller::new(geteuid().as_raw(), getegid().as_raw());
    Filesystem::create_unsealed(Engine::open(device, &open)?, owner, stratafs_fs::Options::default())
}

/// Removes an image that could not be completed. A file or device that existed `before` is zeroed instead.
fn erase(image: &Path, before: Option<&Metadata>) -> std::io::Result<()> {
    let Some(before) = before else { return fs::remove_file(image) };
    let file = File::options().write(true).open(image)?;
    if before.is_file() {
        file.set_len(0)?;
        file.set_len(before.len())?;
    } else {
        // Both copies of the superblock lie within the minimum image size.
        file.write_all_at(&vec![0; MIN_IMAGE_BYTES as usize], 0)?;
    }
    file.sync_all()
}

#[cfg(test)]
mod tests;
