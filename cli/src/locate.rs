//! Finds the mount and the version that a path belongs to.
//!
//! A file's `st_ino` holds its version's handle, and shows whether it is that version's root.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use stratafs_fs::control::{self, Client, Command, Progress};
use stratafs_fs::{BRANCHES_FOLDER, NodeId, SNAPSHOTS_FOLDER};

use crate::failure::{About, Failure, Outcome, shown};
use crate::progress::Meter;
use crate::size;

/// A mount, reached through a path that the user gave.
pub(crate) struct Mounted {
    /// As the user wrote it, for messages.
    given: PathBuf,
    resolved: PathBuf,
    root: PathBuf,
    device: u64,
    pub(crate) client: Client,
}

impl Mounted {
    pub(crate) fn holding(path: &Path) -> Outcome<Self> {
        Self::open(path).map_err(|error| Failure::about(path, explain(&error)))
    }

    /// The mount and the handle of the version at `path`.
    pub(crate) fn version(path: &Path) -> Outcome<(Self, u32)> {
        let mount = Self::open(path).map_err(|error| {
            let is_bare_name = path.parent() == Some(Path::new("")) && path.file_name().is_some();
            let remedy = match error.kind() {
                ErrorKind::NotFound | ErrorKind::Unsupported if is_bare_name => {
                    format!(
                        "; a version is given by its path: the mount point, or such as DIR/.snapshots/{}",
                        shown(path)
                    )
                }
                ErrorKind::NotFound => "; `stratafs list DIR` shows the versions".into(),
                _ => String::new(),
            };
            Failure::about(path, explain(&error) + &remedy)
        })?;
        match mount.enclosing_version() {
            Some((root, handle)) if root == mount.resolved => Ok((mount, handle)),
            Some((root, _)) => {
                Err(Failure::about(path, format!("not a version, but inside the version {}", shown(root))))
            }
            None => Err(Failure::about(
                path,
                "not a version; give the mount point, or one directory in .snapshots or .branches",
            )),
        }
    }

    /// The handle of a second version, which must be in this mount.
    pub(crate) fn other_version(&self, path: &Path) -> Outcome<u32> {
        let (other, handle) = Self::version(path)?;
        if other.device != self.device {
            let cause = format!("not in the same mount as {}; use send and receive between images", shown(&self.given));
            return Err(Failure::about(path, cause));
        }
        Ok(handle)
    }

    /// The mount, the version's handle and the path within it, of a file that need not exist. A symlink means itself.
    pub(crate) fn file(path: &Path) -> Outcome<(Self, u32, Vec<u8>)> {
        let absolute: PathBuf = std::path::absolute(path).about(path)?.components().collect();
        let is_directory = |above: &&Path| above.is_dir() && (*above != absolute || !above.is_symlink());
        let directory = absolute.ancestors().find(is_directory).unwrap_or(&absolute);
        let mut mount = Self::open(directory).map_err(|error| Failure::about(path, explain(&error)))?;
        mount.given = path.into();
        let (root, handle) = mount.enclosing_version().ok_or_else(|| Failure::about(path, "not in any version"))?;
        let (above, below) =
            (mount.resolved.strip_prefix(root).about(path)?, absolute.strip_prefix(directory).about(path)?);
        let within: PathBuf = above.components().chain(below.components()).collect();
        Ok((mount, handle, within.into_os_string().into_vec()))
    }

    fn open(path: &Path) -> io::Result<Self> {
        let resolved = fs::canonicalize(path)?;
        if rustix::fs::statfs(&resolved)?.f_type != libc::FUSE_SUPER_MAGIC {
            return Err(io::Error::new(ErrorKind::Unsupported, "not in a stratafs mount"));
        }
        let device = fs::metadata(&resolved)?.dev();
        let is_inside = |above: &&Path| fs::metadata(above).is_ok_and(|metadata| metadata.dev() == device);
        let root = resolved.ancestors().take_while(is_inside).last().unwrap_or(&resolved).to_path_buf();
        Ok(Self { given: path.into(), client: Client::open(&root)?, resolved, root, device })
    }

    fn enclosing_version(&self) -> Option<(&Path, u32)> {
        let node = |metadata: Metadata| NodeId(metadata.ino());
        let version = fs::metadata(&self.resolved).map(node).ok()?.handle();
        let mut inside = self.resolved.ancestors().take_while(|above| above.starts_with(&self.root));
        let root = inside.find(|above| fs::metadata(above).map(node).is_ok_and(|above| above == version.root()))?;
        Some((root, version.0))
    }

    pub(crate) fn is_snapshot(&self, version: u32) -> Outcome<bool> {
        self.ask("asking", &Command::Describe { version }).map(|version: control::Version| version.is_snapshot)
    }

    pub(crate) fn path_of(&self, version: &control::Version) -> PathBuf {
        let directory = if version.is_snapshot { SNAPSHOTS_FOLDER } else { BRANCHES_FOLDER };
        self.root.join(std::ffi::OsStr::from_bytes(directory)).join(std::ffi::OsStr::from_bytes(&version.name))
    }

    /// Runs a command. `activity` is shown if it takes long.
    pub(crate) fn ask<T: DeserializeOwned>(&self, activity: &str, command: &Command) -> Outcome<T> {
        self.feed(activity, command, None)
    }

    pub(crate) fn feed<T: DeserializeOwned>(
        &self,
        activity: &str,
        command: &Command,
        input: Option<&mut dyn Read>,
    ) -> Outcome<T> {
        self.client.ask(command, input, &metered(activity)).about(&self.given)
    }
}

pub(crate) fn metered(activity: &str) -> impl Fn(Progress) {
    let meter = Meter::new();
    move |Progress { done_bytes, total_bytes }| {
        let message =
            || if done_bytes == 0 { activity.into() } else { format!("{activity}: {}", size::show(done_bytes)) };
        meter.show(message, done_bytes, total_bytes);
    }
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::NotConnected => "the mount is dead: its daemon has gone; clear it with `stratafs umount`".into(),
        ErrorKind::PermissionDenied => format!("{error}; if this is another user's mount, only they can use it"),
        _ => error.to_string(),
    }
}
