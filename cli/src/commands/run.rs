//! `run`: becomes a command that sees one version at the mount's own path.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::{env, process};

use clap::{Args, ValueHint};
use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_setfd};
use stratafs_fs::Escaped;

use crate::failure::{About, Failure, Outcome, shown};
use crate::locate::Mounted;
use crate::{namespace, output};

/// The lowest number for the descriptor that the command inherits: clear of those that shell scripts choose.
const INHERITED_DESCRIPTOR: i32 = 100;
/// Tells a shell which version it sees, for its prompt.
const VERSION_VARIABLE: &str = "STRATAFS_VERSION";

/// Run a command with a version at the mount's own path
#[derive(Args)]
#[command(after_help = "\
This isolates the tree of files, and is no security sandbox. The exit status is the command's.

Example:
  stratafs run idea
  stratafs run idea -- make test")]
pub(crate) struct Run {
    /// The branch or snapshot that the command sees
    version: PathBuf,
    /// The command and its arguments [default: $SHELL]
    #[arg(trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Run {
    pub(crate) fn run(self) -> Outcome {
        let (mount, handle) = Mounted::version(&self.version)?;
        let version = mount.describe(handle)?;
        let (directory, mount_point) = (mount.directory_of(&version)?, mount.own_path());
        let working_directory = mount.working_directory_within_version();
        if let Some(within) = working_directory.as_ref().filter(|within| !directory.join(within).is_dir()) {
            let cause = format!("has no directory {}; start from one that it has", shown(within));
            return Err(Failure::about(&self.version, cause));
        }

        // While this is open the version counts as in use, and the mount outside as busy.
        let in_use = File::open(&directory).about(&directory)?;
        let in_use = fcntl_dupfd_cloexec(&in_use, INHERITED_DESCRIPTOR).unwrap_or_else(|_| in_use.into());
        fcntl_setfd(&in_use, FdFlags::empty()).about(&directory)?;
        namespace::enter()?;
        namespace::show_version(&mount.whole(), &directory, &mount_point, version.is_snapshot)?;

        let is_shell = self.command.is_empty();
        let mut words = self.command.into_iter();
        let shell = || env::var_os("SHELL").filter(|shell| !shell.is_empty());
        let program = words.next().or_else(shell).unwrap_or_else(|| "/bin/sh".into());
        let mut command = process::Command::new(&program);
        if let Some(within) = working_directory {
            let path: PathBuf = mount_point.components().chain(within.components()).collect();
            env::set_current_dir(&path).about(&path)?;
        }
        // A `$PWD` that still leads here is kept as it is spelled, with its symlinks.
        if let (Some(old), Ok(new)) = (env::var_os("PWD"), env::current_dir())
            && !Path::new(&old).canonicalize().is_ok_and(|old| old == new)
        {
            command.env("PWD", new);
        }
        // Other commands keep their environment, unless a shell further out has left a name that is now wrong.
        if is_shell || env::var_os(VERSION_VARIABLE).is_some() {
            command.env(VERSION_VARIABLE, OsStr::from_bytes(&version.name));
        }
        if is_shell && io::stdin().is_terminal() {
            output::note(format!(
                "this shell sees {} at {}; `exit` leaves it",
                Escaped(&version.name),
                shown(&mount_point)
            ));
        }
        let error = command.args(words).exec();
        Err(exec_failure(program.as_ref(), &error))
    }
}

/// Gives the status that a shell would.
fn exec_failure(program: &Path, error: &io::Error) -> Failure {
    // A directory of `$PATH` that may not be searched makes the error `EACCES`, even if the program is nowhere.
    let is_searched_for = program.parent() == Some(Path::new(""));
    let is_on_path = || env::split_paths(&env::var_os("PATH").unwrap_or_default()).any(|at| at.join(program).exists());
    if error.kind() == ErrorKind::NotFound || (is_searched_for && !is_on_path()) {
        Failure::about(program, "command not found").with_status(127)
    } else {
        Failure::about(program, error).with_status(126)
    }
}
