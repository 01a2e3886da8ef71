//! `snapshot` and `clone`: make a read-only or a writable copy of a version.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use clap::Args;
use stratafs_fs::control::Command;

use super::set::BranchLimits;
use crate::failure::{Failure, Outcome};
use crate::locate::{self, Mounted, name_bytes};

/// Take a read-only snapshot, and print its path
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs snapshot before-upgrade\n  stratafs snapshot mnt before-upgrade")]
pub(crate) struct Snapshot {
    /// The version to copy [default: the current version]
    version: Option<OsString>,
    /// The snapshot's name [default: the UTC time]
    name: Option<OsString>,
}

impl Snapshot {
    pub(crate) fn run(self) -> Outcome {
        let (source, name) = source_and_name(self.version, self.name);
        let (mount, version) = Mounted::version_or_current(source.as_deref().map(Path::new))?;
        let request = Command::Snapshot { version, name: name.clone().map(name_bytes) };
        let made = mount.ask("taking a snapshot", &request);
        mount.print_path(&made.map_err(|failure| blame_bad_name(failure, &mount, name.as_deref()))?)
    }
}

/// Make a writable branch of any version, and print its path
#[derive(Args)]
#[command(
    override_usage = "stratafs clone [OPTIONS] [VERSION] <NAME>",
    after_help = "Example:\n  stratafs clone idea\n  stratafs clone mnt/.snapshots/before idea"
)]
pub(crate) struct Clone {
    /// The version to copy [default: the current version]
    version: Option<OsString>,
    /// The branch's name
    name: Option<OsString>,
    #[command(flatten)]
    limits: BranchLimits,
}

impl Clone {
    pub(crate) fn run(self) -> Outcome {
        let (source, Some(name)) = source_and_name(self.version, self.name) else {
            return Err(Failure::usage("the new branch needs a name; usage: stratafs clone [VERSION] <NAME>"));
        };
        let (mount, version) = Mounted::version_or_current(source.as_deref().map(Path::new))?;
        let command = Command::Clone { version, name: name_bytes(name.clone()), settings: self.limits.settings() };
        let made = mount.ask("cloning", &command);
        mount.print_path(&made.map_err(|failure| blame_bad_name(failure, &mount, Some(&name)))?)
    }
}

/// A single argument is the new name, unless it is the path of a version or could only be a path.
fn source_and_name(first: Option<OsString>, second: Option<OsString>) -> (Option<OsString>, Option<OsString>) {
    match (first, second) {
        (Some(word), None) if locate::is_name(Path::new(&word)) => (None, Some(word)),
        both => both,
    }
}

/// Makes a failure about the new name, and not about the source, if that name is a path.
fn blame_bad_name(failure: Failure, mount: &Mounted, name: Option<&OsStr>) -> Failure {
    match name.filter(|name| name.as_encoded_bytes().contains(&b'/')) {
        Some(name) => failure.renaming(mount.given(), Path::new(name)),
        None => failure,
    }
}
