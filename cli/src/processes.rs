//! What running processes have open, as far as `/proc` shows it to this user.
//!
//! Only links are read. The files themselves are never touched, since one on a dead mount could block.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use rustix::process::{Pid, getpid};
use stratafs_fs::Escaped;

#[derive(Clone, Copy)]
pub(crate) struct Process(pub(crate) Pid);

pub(crate) struct OpenFile {
    pub(crate) path: PathBuf,
    pub(crate) is_writable: bool,
}

impl Process {
    /// Every process but this one.
    pub(crate) fn others() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
        pids.filter(|&pid| pid != getpid()).map(Self)
    }

    /// The path of one of its entries in `/proc`.
    pub(crate) fn entry(self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    pub(crate) fn working_directory(self) -> Option<PathBuf> {
        fs::read_link(self.entry("cwd")).ok()
    }

    pub(crate) fn open_files(self) -> impl Iterator<Item = OpenFile> {
        fs::read_dir(self.entry("fd")).into_iter().flatten().flatten().filter_map(|link| {
            // The link's own mode shows how the file was opened.
            let is_writable = link.metadata().ok()?.mode() & 0o200 != 0;
            Some(OpenFile { path: fs::read_link(link.path()).ok()?, is_writable })
        })
    }
}

impl std::fmt::Display for Process {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let name = fs::read(self.entry("comm")).unwrap_or_default();
        write!(f, "{} (pid {})", Escaped(name.trim_ascii_end()), self.0)
    }
}
