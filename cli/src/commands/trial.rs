//! `try`: `run` in a new clone, which is then deleted, kept or merged.
//!
//! Unless it is to be kept, the clone is a throwaway branch: the daemon deletes it when this process closes its
//! connection, however that comes about, and the next mount does so if the daemon dies first.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use clap::{Args, ValueHint};
use stratafs_fs::Escaped;
use stratafs_fs::control::{Bytes, Command, MergeRequest, Version};

use super::set::BranchLimits;
use crate::failure::{About, Failure, Outcome};
use crate::locate::{Mounted, name_bytes};
use crate::{helper, merging, output, supervise};

/// Run a command in a new clone, which is deleted afterwards
#[derive(Args)]
#[command(after_help = "\
This isolates the tree of files, and is no security sandbox. The exit status is the command's, or 1
if the merge fails.

Example:
  stratafs try -- pip install -U django
  stratafs try --merge -- make format")]
pub(crate) struct Try {
    /// The version to clone [default: the current version]
    #[arg(long, value_name = "VERSION")]
    from: Option<PathBuf>,
    /// Keep the clone, as a branch of this name
    #[arg(long, value_name = "NAME")]
    keep: Option<OsString>,
    /// If the command succeeds, merge its changes back with --auto
    #[arg(long)]
    merge: bool,
    #[command(flatten)]
    limits: BranchLimits,
    /// The command and its arguments [default: $SHELL]
    #[arg(trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Try {
    pub(crate) fn run(self) -> Outcome {
        let (mount, version) = Mounted::version_or_current(self.from.as_deref())?;
        let target = self.merge.then(|| merge_target(&mount, version)).transpose()?;
        let (is_kept, settings) = (self.keep.is_some(), self.limits.settings());
        let request = match self.keep {
            Some(name) => Command::Clone { version, name: name_bytes(name), settings },
            None => Command::Throwaway { version, settings },
        };
        // A throwaway branch lasts until its connection closes or carries another command.
        let connection = mount.reconnect()?;
        let branch: Version = connection.ask("cloning", &request)?;

        let mut run = helper::this_program();
        run.arg("run").arg(mount.path_of(&branch)).arg("--").args(self.command);
        let status = supervise::run(run).map_err(|error| Failure::new(format!("cannot run the command: {error}")))?;

        if let Some(target) = target.filter(|_| status.success()) {
            merge_or_keep(&mount, &branch, target, is_kept)?;
        }
        // The daemon would delete it a moment after this process ends, but the caller may look at once.
        if !is_kept && mount.describe(branch.handle).is_ok_and(|now| now.name == branch.name) {
            let deleted = mount.ask::<()>("deleting", &Command::Delete { version: branch.handle });
            deleted.unwrap_or_else(|failure| output::note(failure.message()));
        }
        supervise::end_like(status)
    }
}

/// Changes go back to the branch that was cloned. A snapshot cannot take them, so then the current version does.
fn merge_target(mount: &Mounted, source: u32) -> Outcome<u32> {
    let target = if mount.is_snapshot(source)? { mount.other_version_or_current(None)? } else { source };
    if mount.is_snapshot(target)? {
        return Err(Failure::about(
            mount.given(),
            "is a snapshot, and so is the current version; --merge needs a branch",
        ));
    }
    Ok(target)
}

/// Merges `branch`. If that fails for any reason the work in it is saved, under a name that the failure gives.
fn merge_or_keep(mount: &Mounted, branch: &Version, target: u32, is_kept: bool) -> Outcome {
    let mut kept = mount.describe(branch.handle)?;
    let path = mount.path_of(&kept);
    if !is_kept {
        kept.name = Bytes([b"unmerged-", &kept.name[..]].concat());
    }
    let Err(failure) = merge(mount, &kept, target) else { return Ok(()) };
    failure.report();
    if !is_kept {
        // Under any other name it is an ordinary branch.
        fs::rename(&path, mount.path_of(&kept)).about(&path)?;
    }
    let name = Escaped(&kept.name);
    output::print_lines(&name.to_string())?;
    Err(Failure::new(format!("the changes are kept in the branch {name}")))
}

fn merge(mount: &Mounted, source: &Version, target: u32) -> Outcome {
    let request = MergeRequest { source: source.handle, branch: target, auto: true, ..Default::default() };
    // After a conflict this command is suggested. It gives paths, which work from any directory.
    let (source, target) = (mount.path_of(source), mount.directory_of(&mount.describe(target)?)?);
    let words = ["merge".into(), source.into_os_string(), target.into_os_string(), "--auto".into()];
    merging::merge(mount, &request, &words.map(OsString::into_vec), false)
}
