//! `send` and `receive`: carry a snapshot from one image to another as a stream.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use clap::Args;
use stratafs_fs::Escaped;
use stratafs_fs::control::{Command, Listed, Progress};
use stratafs_fs::stream::{self, Summary};

use crate::failure::{About, Failure, Outcome};
use crate::locate::{Mounted, metered};
use crate::{output, size};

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
        let base = self.from.as_ref().map(|from| mount.other_version(from)).transpose()?;
        if let Some((base, from)) = base.zip(self.from)
            && !mount.is_snapshot(base)?
        {
            return Err(Failure::about(&from, "is a branch; --from takes a snapshot that the receiver has"));
        }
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

/// Make a snapshot from a stream, and print its path
#[derive(Args)]
#[command(
    after_help = "Example:\n  stratafs receive backup monday.stream\n  stratafs receive --dry-run < monday.stream"
)]
pub(crate) struct Receive {
    /// Any path inside the mount [default: the working directory]
    dir: Option<PathBuf>,
    /// The stream [default: standard input]
    file: Option<PathBuf>,
    /// Only check the stream and describe it. With DIR, also check that it has the base and that the name is free
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Receive {
    pub(crate) fn run(self) -> Outcome {
        let (dir, file) = match (self.dir, self.file) {
            // A dry run needs no mount, so a single argument may be the stream.
            (Some(file), None) if self.dry_run && !file.is_dir() => (None, Some(file)),
            given => given,
        };
        let file = file.filter(|file| file != Path::new("-"));
        let mut input: Box<dyn Read> = match &file {
            Some(file) if file.is_dir() => return Err(Failure::about(file, "is a directory; the order is DIR FILE")),
            Some(file) => Box::new(File::open(file).about(file)?),
            None if io::stdin().is_terminal() => {
                let remedy = "name a file after DIR, or pipe in the output of `stratafs send`";
                return Err(Failure::new(format!("will not read a stream from a terminal; {remedy}")));
            }
            None => Box::new(io::stdin().lock()),
        };
        if !self.dry_run {
            let mount = Mounted::holding(dir.as_deref().unwrap_or(Path::new(".")))?;
            return mount.print_path(&mount.feed("receiving", &Command::Receive, Some(&mut input))?);
        }
        let mount = dir.as_deref().map(Mounted::holding).transpose()?;
        let mut input = Counted { input, done_bytes: 0, show: metered("checking") };
        let summary = stream::inspect(&mut input).about(file.as_deref().unwrap_or(Path::new("standard input")));
        drop(input);
        let summary = summary?;
        describe(&summary)?;
        mount.map_or(Ok(()), |mount| check_fit(&mount, &summary))
    }
}

/// Shows how much has been read.
struct Counted<F> {
    input: Box<dyn Read>,
    done_bytes: u64,
    show: F,
}

impl<F: Fn(Progress)> Read for Counted<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.input.read(buffer)?;
        self.done_bytes += length as u64;
        (self.show)(Progress { done_bytes: self.done_bytes, total_bytes: 0 });
        Ok(length)
    }
}

fn describe(summary: &Summary) -> Outcome {
    output::print(|out| {
        writeln!(out, "snapshot  {} ({})", Escaped(&summary.name), summary.uuid)?;
        writeln!(out, "created   {}", output::time(summary.created.seconds))?;
        match &summary.base {
            Some((uuid, name)) => writeln!(out, "base      {} ({uuid})", Escaped(name))?,
            None => writeln!(out, "base      none")?,
        }
        writeln!(out, "files     {} new", summary.new_files)?;
        writeln!(out, "names     {} added, {} removed", summary.added_names, summary.removed_names)?;
        writeln!(out, "data      {}, and {} shared", size::show(summary.data_bytes), size::show(summary.shared_bytes))
    })
}

/// Fails if the mount would refuse the stream at its first record.
fn check_fit(mount: &Mounted, summary: &Summary) -> Outcome {
    let listed: Vec<Listed> = mount.ask("listing", &Command::List)?;
    let versions: Vec<_> = listed.into_iter().map(|listed| listed.version).collect();
    let uuid = summary.uuid.to_string();
    let fault = if let Some(taken) = versions.iter().find(|it| *it.name == summary.name || it.uuid == uuid) {
        let relation = if taken.uuid == uuid { "this snapshot" } else { "a different version" };
        format!("the image already has {relation}, named \"{}\"", Escaped(&taken.name))
    } else if let Some((base, name)) = &summary.base
        && !versions.iter().any(|it| it.is_snapshot && it.uuid == base.to_string())
    {
        format!("the stream builds on the snapshot \"{}\", which this image does not have", Escaped(name))
    } else {
        return Ok(());
    };
    Err(Failure::about(mount.given(), fault))
}
