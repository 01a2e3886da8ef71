//! `restore`: brings files and directories back from another version.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;
use stratafs_fs::control::{Bytes, Command, Progress};

use crate::failure::{Failure, Outcome, shown};
use crate::locate::Mounted;
use crate::progress::Meter;

/// Make files or whole directories as they are in another version, atomically and without copying data
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs restore src --from before\n  \
    stratafs restore disk.img --from monday --to old.img")]
pub(crate) struct Restore {
    /// Files or directories of one branch; they need not exist any longer
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The version that has them
    #[arg(long, value_name = "VERSION")]
    from: PathBuf,
    /// Put the result here instead, or inside if this is a directory
    #[arg(long, value_name = "PATH")]
    to: Option<PathBuf>,
    /// Keep the modification times of VERSION, even if build tools then miss the change
    #[arg(long)]
    keep_times: bool,
}

impl Restore {
    pub(crate) fn run(self) -> Outcome {
        let (mut target, mut pairs) = (None, Vec::new());
        for path in &self.paths {
            let (mount, version, within) = Mounted::file(path)?;
            let (destination, branch, to) = match self.destination(path, &within)? {
                Some(destination) => Mounted::file(&destination)?,
                None => (Mounted::file(path)?.0, version, within.clone()),
            };
            let (first, first_branch): &(Mounted, u32) = target.get_or_insert((destination, branch));
            if !mount.is_same_mount(first) || branch != *first_branch {
                return Err(Failure::about(path, format!("not in the same version as {}", shown(first.given()))));
            }
            pairs.push((Bytes(within), Bytes(to)));
        }
        let Some((mount, branch)) = target else { return Ok(()) };
        // The paths say which mount is meant, so a bare name works from outside it too.
        let is_bare = self.from.file_name() == Some(self.from.as_os_str());
        let source = mount.other_version(&self.from).or_else(|failure| match Mounted::holding(Path::new(".")) {
            here if is_bare && !here.as_ref().is_ok_and(|here| here.is_same_mount(&mount)) => {
                mount.handle_of(self.from.as_os_str())
            }
            _ => Err(failure),
        })?;
        let input = serde_json::to_vec(&pairs).map_err(Failure::new)?;
        let command = Command::Restore { source, branch, keep_times: self.keep_times };
        let meter = Meter::new();
        let progress = |done: Progress| meter.show(|| format!("restoring: {} files", done.done_bytes), 0, 0);
        let disturbed = mount.client.ask(&command, Some(&mut &input[..]), &progress).map_err(Failure::new)?;
        crate::disturbed::warn_of_mounts(&disturbed);
        Ok(())
    }

    /// Where `--to` puts a path. As with `cp`, a directory that exists is filled and not replaced.
    fn destination(&self, path: &Path, within: &[u8]) -> Outcome<Option<PathBuf>> {
        let Some(to) = &self.to else { return Ok(None) };
        if to.is_dir() {
            let name = Path::new(OsStr::from_bytes(within)).file_name();
            let name = name.ok_or_else(|| Failure::about(path, "the root of a version needs a new path after --to"))?;
            return Ok(Some(to.join(name)));
        }
        if self.paths.len() > 1 {
            return Err(Failure::about(to, "not a directory, so it cannot take several paths"));
        }
        Ok(Some(to.clone()))
    }
}
