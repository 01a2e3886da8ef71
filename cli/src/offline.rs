//! Opens an image for the commands that also work without a mount: `export`, `list` and `status`.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use stratafs_fs::{Filesystem, Options};

use crate::commands::mount::mount_of;
use crate::failure::{About, Outcome};
use crate::locate::Mounted;

/// The way to the versions of an image.
pub(crate) enum Opened {
    Mount(Mounted),
    /// It is not mounted, and has been opened for reading only.
    Image(Box<Filesystem>),
}

pub(crate) fn may_be_image(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.is_file() || metadata.file_type().is_block_device())
}

/// An image that is mounted is locked, and is reached through its mount.
pub(crate) fn open_image(image: &Path) -> Outcome<Opened> {
    if let Some(entry) = mount_of(image)
        && let Ok(mount) = Mounted::holding(&entry.mount_point)
    {
        return Ok(Opened::Mount(mount));
    }
    let mut options = Options::default();
    options.read_only = true;
    Filesystem::open_path(image, options).map(|fs| Opened::Image(fs.into())).about(image)
}

/// Resolves an argument that is any path in a mount, or else an image.
pub(crate) fn open(path: &Path) -> Outcome<Opened> {
    match Mounted::holding(path) {
        Err(_) if may_be_image(path) => open_image(path),
        mount => mount.map(Opened::Mount),
    }
}
