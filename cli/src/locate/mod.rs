//! Finds the mount and the version that an argument means.
//!
//! The upper bits of a file's `st_ino` are the handle of its version, and the lower bits its inode number. So `stat`
//! alone tells which version a path is in, and whether it is that version's root.

mod names;
mod paths;

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::io::{self, ErrorKind, IsTerminal, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use stratafs_fs::NodeId;
use stratafs_fs::control::{self, Bytes, Client, Command, Progress};

use crate::failure::{About, Failure, Outcome, shown};
use crate::progress::Meter;
use crate::project::Project;
use crate::{output, size};

/// A mount, reached through a path that the user gave.
pub(crate) struct Mounted {
    /// As the user wrote it, for messages.
    given: PathBuf,
    /// The same path, absolute and without symlinks.
    resolved: PathBuf,
    /// The mount point above it.
    root: PathBuf,
    device: u64,
    pub(crate) client: Client,
}

impl Mounted {
    /// The mount that holds `path`, at any depth.
    pub(crate) fn holding(path: &Path) -> Outcome<Self> {
        Self::open(path).map_err(|error| Failure::about(path, explain(path, &error)))
    }

    /// Resolves a VERSION argument to its mount and its handle. The path of a version wins over a name, and a name is
    /// looked up in the mount that holds the working directory.
    pub(crate) fn version(word: &Path) -> Outcome<(Self, u32)> {
        let by_path = Self::open(word).map(|mount| (mount.version_at_root(), mount));
        if let Ok((Some(handle), mount)) = by_path {
            return Ok((mount, handle));
        }
        if let Some((directory, name)) = names::split(word)
            && let Ok(mount) = Self::open(directory)
            && (names::is_bare(word) || mount.version_at_root().is_some())
        {
            let mount = Self { given: word.into(), ..mount };
            return mount.version_named(name).map(|handle| (mount, handle));
        }
        let cause = match &by_path {
            Ok((_, mount)) => match mount.enclosing_version() {
                Some((root, _)) => format!("not a version, but inside the version {}", shown(root)),
                None => "not a version; give the mount point, or one directory in .snapshots or .branches".into(),
            },
            Err(error) if names::is_bare(word) && is_outside_mounts(word, error) => {
                let remedy = "outside a mount a version is given by its path, or by its name after `-C DIR`";
                format!("{error}; {remedy}")
            }
            Err(error) if let Some(meant) = Self::path_meant_by(word) => {
                format!("{error}; did you mean {}?", shown(&meant))
            }
            Err(error) => explain(word, error),
        };
        Err(Failure::about(word, cause))
    }

    /// As [`version`](Self::version), for an argument that defaults to the version that holds the working directory.
    pub(crate) fn version_or_current(word: Option<&Path>) -> Outcome<(Self, u32)> {
        if let Some(word) = word {
            return Self::version(word);
        }
        let here = std::env::current_dir().unwrap_or_else(|_| ".".into());
        let remedy = "go into a version, name one with `-C DIR`, or give it as an argument";
        let mut mount = Self::open(Path::new(".")).map_err(|error| match is_outside_mounts(&here, &error) {
            true => Failure::about(&here, format!("{error}; {remedy}")),
            false => Failure::about(&here, explain(&here, &error)),
        })?;
        let current = mount.enclosing_version().map(|(root, handle)| (root.to_path_buf(), handle));
        let (root, handle) = current.ok_or_else(|| Failure::about(&here, format!("not in any version; {remedy}")))?;
        mount.given = root;
        Ok((mount, handle))
    }

    /// The handle of a second version, which must be in this mount.
    pub(crate) fn other_version(&self, word: &Path) -> Outcome<u32> {
        self.other_version_or_current(Some(word))
    }

    pub(crate) fn other_version_or_current(&self, word: Option<&Path>) -> Outcome<u32> {
        let (other, handle) = Self::version_or_current(word)?;
        if other.device != self.device {
            let cause = format!("not in the same mount as {}; use send and receive between images", shown(&self.given));
            return Err(Failure::about(&other.given, cause));
        }
        Ok(handle)
    }

    /// A second connection to the same mount.
    pub(crate) fn reconnect(&self) -> Outcome<Self> {
        Ok(Self { given: self.given.clone(), ..Self::holding(&self.root)? })
    }

    pub(crate) fn is_same_mount(&self, other: &Self) -> bool {
        self.device == other.device
    }

    /// The path of the image, as the kernel's table has it.
    pub(crate) fn image(&self) -> Option<PathBuf> {
        Some(stratafs_fs::fuse::MountEntry::holding(&self.root).ok()??.source)
    }

    /// The argument that led to this mount, for messages.
    pub(crate) fn given(&self) -> &Path {
        &self.given
    }

    /// The mount, the version's handle and the path within it, of a file that need not exist. If the file is a symlink,
    /// it is not followed.
    pub(crate) fn file(path: &Path) -> Outcome<(Self, u32, Vec<u8>)> {
        let absolute: PathBuf = std::path::absolute(path).about(path)?.components().collect();
        let is_directory = |above: &&Path| above.is_dir() && (*above != absolute || !above.is_symlink());
        let directory = absolute.ancestors().find(is_directory).unwrap_or(&absolute);
        let mut mount = Self::open(directory).map_err(|error| Failure::about(path, explain(path, &error)))?;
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

    /// The root and the handle of the version that holds the path, unless it is `.snapshots` or `.branches`.
    fn enclosing_version(&self) -> Option<(&Path, u32)> {
        let node = |metadata: Metadata| NodeId(metadata.ino());
        let version = fs::metadata(&self.resolved).map(node).ok()?.handle();
        let mut inside = self.resolved.ancestors().take_while(|above| above.starts_with(&self.root));
        let root = inside.find(|above| fs::metadata(above).map(node).is_ok_and(|above| above == version.root()))?;
        Some((root, version.0))
    }

    /// The version whose root is the very path that was opened.
    fn version_at_root(&self) -> Option<u32> {
        self.enclosing_version().filter(|&(root, _)| root == self.resolved).map(|(_, handle)| handle)
    }

    pub(crate) fn describe(&self, version: u32) -> Outcome<control::Version> {
        self.ask("asking", &Command::Describe { version })
    }

    pub(crate) fn is_snapshot(&self, version: u32) -> Outcome<bool> {
        Ok(self.describe(version)?.is_snapshot)
    }

    /// Prints a version's path: escaped on a terminal, and byte for byte elsewhere, so that a script can use it.
    pub(crate) fn print_path(&self, version: &control::Version) -> Outcome {
        let path = self.path_of(version);
        output::print(|out| match io::stdout().is_terminal() {
            true => writeln!(out, "{}", shown(&path)),
            false => out.write_all(&[path.as_os_str().as_bytes(), b"\n"].concat()),
        })
    }

    /// Sends a command to the daemon and returns its answer. If that takes long, the progress line says `activity`.
    pub(crate) fn ask<T: DeserializeOwned>(&self, activity: &str, command: &Command) -> Outcome<T> {
        self.feed(activity, command, None)
    }

    /// As [`ask`](Self::ask), for a command that reads `input`.
    pub(crate) fn feed<T: DeserializeOwned>(
        &self,
        activity: &str,
        command: &Command,
        input: Option<&mut dyn Read>,
    ) -> Outcome<T> {
        self.client.ask(command, input, &metered(activity)).about(&self.given)
    }
}

/// Whether a word can be the name of a version, and is not the path of one.
pub(crate) fn is_name(word: &Path) -> bool {
    // Outside a mount every word is taken for a path, so that an error is about that word.
    let is_in_mount = Mounted::open(Path::new(".")).is_ok();
    is_in_mount && names::is_bare(word) && !Mounted::open(word).is_ok_and(|mount| mount.version_at_root().is_some())
}

/// A NAME argument, as the daemon takes it.
pub(crate) fn name_bytes(name: OsString) -> Bytes {
    Bytes(name.into_vec())
}

/// A callback that draws the progress line of a command.
pub(crate) fn metered(activity: &str) -> impl Fn(Progress) {
    let meter = Meter::new();
    move |Progress { done_bytes, total_bytes }| {
        let message =
            || if done_bytes == 0 { activity.into() } else { format!("{activity}: {}", size::show(done_bytes)) };
        meter.show(message, done_bytes, total_bytes);
    }
}

/// Why `path` does not lead to a mount, and what to do about it.
pub(crate) fn explain(path: &Path, error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::NotConnected => "the mount is dead: its daemon has gone; clear it with `stratafs umount`".into(),
        ErrorKind::PermissionDenied => format!("{error}; if this is another user's mount, only they can use it"),
        _ if path.is_relative() && std::env::current_dir().is_err() => {
            "the working directory has been replaced or deleted; enter it again with `cd \"$PWD\"`".into()
        }
        _ if let Some(project) = Project::unmounted_around(path) => {
            format!("{} is not mounted; run `{}`", shown(&project.directory), project.mount_command())
        }
        _ => error.to_string(),
    }
}

/// Whether the reason for `error` is simply that `path` lies outside any mount.
fn is_outside_mounts(path: &Path, error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Unsupported) && explain(path, error) == error.to_string()
}
