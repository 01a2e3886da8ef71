//! `init`: turns a directory into a mount at the same path.
//!
//! 1. The directory is copied into an image that has no name yet, so that a failure or a kill leaves nothing behind.
//! 2. The image gets its name, and a mount point is prepared as `DIR.orig`.
//! 3. One rename exchanges the two directories.
//! 4. The image is mounted. If that fails, steps 3 and 2 are undone.
//!
//! Until step 3 the directory is untouched. After it, the original is whole in `DIR.orig` and the image is complete.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use clap::Args;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, linkat, renameat_with};
use rustix::io::Errno;
use stratafs_engine::device::Passphrase;
use stratafs_fs::fuse;

use super::image::{self, Format};
use super::mount::mount_of;
use crate::failure::{About, Failure, Outcome, shown};
use crate::project::survey::{self, Fingerprint};
use crate::project::{Project, evict};
use crate::{helper, output, size};

/// Turn a directory into a mount at the same path, with the same contents
#[derive(Args)]
#[command(after_help = "\
The image is DIR.stratafs. Nothing is deleted: the old contents are kept in DIR.orig.
After a reboot, `stratafs mount DIR` mounts it again.

Example:
  stratafs init project")]
pub(crate) struct Init {
    /// The directory, which is made if it does not exist
    dir: PathBuf,
    /// A limit for the image [default: as large as the disk, taking only the space that it uses]
    #[arg(long, value_parser = size::parse)]
    size: Option<u64>,
    #[command(flatten)]
    format: Format,
}

impl Init {
    pub(crate) fn run(self) -> Outcome {
        let project = Project::at(&self.dir)?;
        let exists = check(&project, &self.dir)?;
        let mut options = self.format.options(&project.image)?;
        options.size_bytes = Some(self.size.map_or_else(|| project.default_size(), Ok).about(&self.dir)?);
        options.from = exists.then(|| project.directory.clone());
        let summary = make_image(&project, &options)?;

        let grows = self.size.is_none();
        let mount = || mount(&project, options.protection.passphrase.as_ref());
        let outcome = if exists {
            replace_and_mount(&project, grows, mount)
        } else {
            with_mount_point(&project, &project.directory, grows, mount)
        };
        // The image goes only if all else was undone.
        if outcome.is_err() && !project.original.exists() && mount_of(&project.image).is_none() {
            fs::remove_file(&project.image).ok();
        }
        outcome?;

        let (directory, image) = (shown(&project.directory), shown(&project.image));
        let mut lines = format!("{directory} is mounted from {image}");
        if exists {
            std::env::set_current_dir("/").ok();
            evict::evict(&project.original, &project.directory);
            let (copied, original) = (image::copied(summary.copied), shown(&project.original));
            let exposed = if options.protection.passphrase.is_some() { ", not encrypted" } else { "" };
            lines += &format!(", with {copied}.\nThe old copy is in {original}{exposed}, for you to delete");
        }
        output::print_lines(&format!("{lines}.\nAfter a reboot, run: {}", project.mount_command()))
    }
}

/// Refuses whatever can be foreseen before the copy. Returns whether the directory exists.
fn check(project: &Project, given: &Path) -> Outcome<bool> {
    survey::check_no_mounts(&project.directory)?;
    if project.image.symlink_metadata().is_ok() {
        let remedy = format!("`{}` mounts it; to start afresh, move it away", project.mount_command());
        return Err(Failure::about(&project.image, format!("exists already; {remedy}")));
    }
    if project.original.symlink_metadata().is_ok() {
        return Err(Failure::about(&project.original, "exists already, and is where the old copy goes; move it away"));
    }
    match fs::symlink_metadata(&project.directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        Ok(metadata) if !metadata.is_dir() => return Err(Failure::about(given, "not a directory")),
        found => found.about(given)?,
    };
    fuse::check_mount_point(&project.directory).about(given)?;
    survey::check_no_writers(&project.directory).map(|()| true)
}

fn make_image(project: &Project, options: &stratafs_mkfs::Options) -> Outcome<stratafs_mkfs::Summary> {
    let (image, directory) = (&project.image, &project.directory);
    let parent = image.parent().unwrap_or(image);
    let fill = |path: &Path| {
        let before = Fingerprint::of(directory);
        let summary = image::format(path, options).map_err(|failure| failure.renaming(path, image))?;
        before.check_unchanged(directory).and_then(|()| survey::check_no_writers(directory)).map(|()| summary)
    };
    match rustix::fs::open(parent, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR) {
        Ok(unnamed) => {
            let path = PathBuf::from(format!("/proc/self/fd/{}", unnamed.as_raw_fd()));
            let summary = fill(&path)?;
            linkat(CWD, &path, CWD, image, AtFlags::SYMLINK_FOLLOW).about(image)?;
            Ok(summary)
        }
        // On a filesystem without unnamed files, a kill leaves an unfinished image, which does not mount.
        Err(Errno::OPNOTSUPP) => {
            rustix::fs::open(image, OFlags::CREATE | OFlags::EXCL, Mode::RUSR | Mode::WUSR).about(image)?;
            fill(image).inspect_err(|_| _ = fs::remove_file(image))
        }
        Err(error) => Err(Failure::about(parent, format!("cannot make the image here: {error}"))),
    }
}

fn replace_and_mount(project: &Project, grows: bool, mount: impl FnOnce() -> Outcome) -> Outcome {
    let swap = || exchange(&project.directory, &project.original).about(&project.directory);
    with_mount_point(project, &project.original, grows, || {
        swap()?;
        mount().or_else(|failure| swap().and(Err(failure)))
    })
}

/// Makes a mount point at `path`, and calls `then`. If that fails, the mount point is removed again.
fn with_mount_point(project: &Project, path: &Path, grows: bool, then: impl FnOnce() -> Outcome) -> Outcome {
    fs::create_dir(path).about(path)?;
    // The image's name must be durable before the directory gives up its own.
    let prepared = project.write_note(path, grows).and_then(|()| File::open(path.join(".."))?.sync_all());
    prepared.about(path).and_then(|()| then()).inspect_err(|_| _ = Project::remove_mount_point(path))
}

fn exchange(one: &Path, other: &Path) -> io::Result<()> {
    match renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE) {
        // NFS cannot exchange two names in one step.
        Err(Errno::INVAL) => {
            let spare = other.with_added_extension(std::process::id().to_string());
            [(other, &*spare), (one, other), (&*spare, one)].iter().try_for_each(|(from, to)| fs::rename(from, to))
        }
        outcome => Ok(outcome?),
    }
}

/// The daemon has to start from a process with one thread.
fn mount(project: &Project, passphrase: Option<&Passphrase>) -> Outcome {
    let mut command = helper::this_program();
    command.arg("mount").arg(&project.image).arg(&project.directory);
    if passphrase.is_some() {
        command.args(["--key-file", "-"]).stdin(Stdio::piped());
    }
    let mut child = command.spawn().about(&project.image)?;
    if let Some((mut pipe, passphrase)) = child.stdin.take().zip(passphrase) {
        // This fails only if the child has ended early, which its status then shows.
        pipe.write_all(passphrase.expose()).ok();
    }
    // It has reported its own failure.
    if child.wait().about(&project.image)?.success() { Ok(()) } else { Err(Failure::silent()) }
}
