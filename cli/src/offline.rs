//! Opens an image for the commands that also work without a mount: `export`, `list` and `status`.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use stratafs_engine::Engine;
use stratafs_fs::{Filesystem, Options};

use crate::commands::mount::mount_of;
use crate::failure::{About, Outcome};
use crate::locate::Mounted;
use crate::open::{self, Access};
use crate::passphrase::KeyFile;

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
pub(crate) fn open_image(image: &Path, key: &KeyFile) -> Outcome<Opened> {
    if let Some(entry) = mount_of(image)
        && let Ok(mount) = Mounted::holding(&entry.mount_point)
    {
        return Ok(Opened::Mount(mount));
    }
    let device = open::image(image, Access::Read, key.read()?)?.device();
    let (mut engine_options, mut options) = (stratafs_fs::engine_options(), Options::default());
    (engine_options.read_only, options.read_only) = (true, true);
    Filesystem::open(Engine::open(device, &engine_options).about(image)?, options)
        .map(|fs| Opened::Image(fs.into()))
        .about(image)
}

/// Resolves an argument that is any path in a mount, or else an image.
pub(crate) fn open(path: &Path, key: &KeyFile) -> Outcome<Opened> {
    match Mounted::holding(path) {
        Err(_) if may_be_image(path) => open_image(path, key),
        mount => mount.map(Opened::Mount),
    }
}
