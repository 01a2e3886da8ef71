//! A directory that `init` has turned into a mount, and the files that go with it.
//!
//! | path | what it is |
//! |---|---|
//! | `DIR` | The mount point. Beneath the mount is a note, which tells whoever finds it unmounted what to do. |
//! | `DIR.stratafs` | The image. |
//! | `DIR.orig` | The directory as it was, which is the user's to delete. |

pub(crate) mod evict;
pub(crate) mod survey;

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use stratafs_engine::MIN_IMAGE_BYTES;

use crate::failure::{About, Failure, Outcome, shown};
use crate::output::{note, quoted};

const IMAGE_EXTENSION: &str = "stratafs";
const NOTE: &str = "NOT-MOUNTED.txt";
/// Lies beside the note if the user chose no size, so that each mount may enlarge the image.
const GROWTH_MARKER: &str = ".grows-with-disk";
/// Just under the largest file that ext4 can hold.
const MAX_DEFAULT_BYTES: u64 = 15 << 40;

pub(crate) struct Project {
    pub(crate) directory: PathBuf,
    pub(crate) image: PathBuf,
    pub(crate) original: PathBuf,
}

impl Project {
    /// The paths that go with a directory, which need not exist.
    pub(crate) fn at(given: &Path) -> Outcome<Self> {
        let absolute = || std::path::absolute(given).map(|path| path.components().collect());
        let directory: PathBuf = fs::canonicalize(given).or_else(|_| absolute()).about(given)?;
        if directory.file_name().is_none() {
            return Err(Failure::about(given, "has no parent directory to hold an image"));
        }
        let (image, original) =
            (directory.with_added_extension(IMAGE_EXTENSION), directory.with_added_extension("orig"));
        Ok(Self { directory, image, original })
    }

    /// The project that a single argument of `mount` means: its directory, or its image.
    pub(crate) fn to_mount(given: &Path) -> Outcome<Self> {
        let usage = "usage: stratafs mount <IMAGE> <DIR>, or only the <DIR> that `stratafs init` was given";
        let is_image = given.is_file() && given.extension().is_some_and(|extension| extension == IMAGE_EXTENSION);
        let project = Self::at(&if is_image { given.with_extension("") } else { given.into() })?;
        if project.image.exists() {
            Ok(project)
        } else if let Err(error) = fs::metadata(given) {
            Err(Failure::about(given, format!("{error}; {usage}")).with_status(2))
        } else if given.is_dir() {
            Err(Failure::about(given, format!("has no image beside it; {usage}")).with_status(2))
        } else {
            Err(Failure::usage(format!("the mount point is missing; {usage}")))
        }
    }

    /// The project whose image and directory these are, if they are one's.
    pub(crate) fn of(image: &Path, directory: &Path) -> Option<Self> {
        Self::at(directory).ok().filter(|project| fs::canonicalize(image).is_ok_and(|image| image == project.image))
    }

    /// The project that `path` is in, or would be in, if it were mounted.
    pub(crate) fn unmounted_around(path: &Path) -> Option<Self> {
        let absolute = std::path::absolute(path).ok()?;
        let directory = absolute.ancestors().find(|above| above.join(NOTE).exists())?;
        Self::at(directory).ok().filter(|project| project.image.exists())
    }

    pub(crate) fn mount_command(&self) -> String {
        format!("stratafs mount {}", quoted(&self.directory))
    }

    /// Fills the empty directory that is to become the mount point.
    pub(crate) fn write_note(&self, mount_point: &Path, grows: bool) -> io::Result<()> {
        let (image, command, directory) = (shown(&self.image), self.mount_command(), quoted(&self.directory));
        let text = format!(
            "This directory is a stratafs mount that is not mounted, as after a reboot.\n\
             Its files are safe in the image {image}. To get them back, run:\n\n    {command} && cd {directory}\n"
        );
        fs::write(mount_point.join(NOTE), text)?;
        if grows { fs::write(mount_point.join(GROWTH_MARKER), "") } else { Ok(()) }
    }

    /// Removes a mount point that holds only what `write_note` wrote.
    pub(crate) fn remove_mount_point(mount_point: &Path) -> io::Result<()> {
        fs::remove_file(mount_point.join(NOTE))?;
        fs::remove_file(mount_point.join(GROWTH_MARKER)).ok();
        fs::remove_dir(mount_point)
    }

    /// Warns of what mounting is about to hide: stray files, and the directory that the caller's shell is in.
    pub(crate) fn warn_of_hiding(&self) {
        if self.has_stray_files() {
            note(format!(
                "{}: the files put there while it was not mounted are hidden until it is unmounted",
                shown(&self.directory)
            ));
        }
        if std::env::current_dir().is_ok_and(|here| here == self.directory) {
            note(format!("to see the mount in this shell, run: cd {}", quoted(&self.directory)));
        }
    }

    fn has_stray_files(&self) -> bool {
        let mut names = fs::read_dir(&self.directory).into_iter().flatten().flatten().map(|entry| entry.file_name());
        names.any(|name| name != NOTE && name != GROWTH_MARKER)
    }

    /// The size that the image should have at least, if it is to keep up with the disk. Ask before mounting.
    pub(crate) fn size_to_grow_to(&self) -> Option<u64> {
        self.directory.join(GROWTH_MARKER).exists().then(|| self.default_size().ok())?
    }

    /// The image is a sparse file as large as the filesystem that holds it, so it is never what runs out first.
    pub(crate) fn default_size(&self) -> io::Result<u64> {
        let host = rustix::fs::statvfs(self.image.parent().unwrap_or(&self.image))?;
        // Some filesystems have no size to report.
        let bytes = Some(host.f_blocks.saturating_mul(host.f_frsize)).filter(|&bytes| bytes > 0);
        Ok(bytes.unwrap_or(MAX_DEFAULT_BYTES).clamp(MIN_IMAGE_BYTES, MAX_DEFAULT_BYTES).next_multiple_of(1 << 20))
    }
}
