//! `send` and `receive`: carry a snapshot from one image to another as a stream.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use clap::Args;
use stratafs_fs::control::Command;

use crate::failure::{About, Failure, Outcome};
use crate::locate::{Mounted, metered};

/// Write a snapshot to standard output as a stream
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs send tue --from mon | ssh host stratafs receive /backup")]
pub(crate) struct Send {
    /// The snapshot to send
    snapshot: PathBuf,
    /// Send only what differs from this snapshot, which the receiver must have
    #[arg(long, value_name = "SNAPSHOT")]
    from: Option<PathBuf>,
}

impl Send {
    pub(crate) fn run(self) -> Outcome {
        if io::stdout().is_terminal() {
            return Err(Failure::new("will not write a stream to a terminal; redirect it to a file or a pipe"));
        }
        let (mount, snapshot) = Mounted::version(&self.snapshot)?;
        let base = self.from.map(|from| mount.other_version(&from)).transpose()?;
        // The standard handle would search the stream for newlines.
        let name = Path::new("standard output");
        let mut out = File::from(io::stdout().as_fd().try_clone_to_owned().about(name)?);
        match mount.client.stream(&Command::Send { snapshot, base }, None, &mut out, &metered("sending")) {
            // The reader has its own story to tell, but a stream cut short is no success.
            Err(error) if error.errno() == libc::EPIPE => Err(Failure::silent()),
            // The daemon's errors all come as `EIO`, so these are the output's.
            Err(error) if [libc::ENOSPC, libc::EDQUOT, libc::EFBIG, libc::EBADF].contains(&error.errno()) => {
                Err(Failure::about(name, error))
            }
            outcome => outcome.about(&self.snapshot),
        }
    }
}

/// Make a snapshot from a stream on standard input, and print its path
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs receive backup < monday.stream")]
pub(crate) struct Receive {
    /// Any path inside the mount
    #[arg(default_value = ".")]
    dir: PathBuf,
}

impl Receive {
    pub(crate) fn run(self) -> Outcome {
        if io::stdin().is_terminal() {
            return Err(Failure::new("will not read a stream from a terminal; pipe in the output of `stratafs send`"));
        }
        let mount = Mounted::holding(&self.dir)?;
        mount.print_path(&mount.feed("receiving", &Command::Receive, Some(&mut io::stdin().lock()))?)
    }
}
