//! `import` and `export`: copy a tree from the host into a branch, and a version out to the host.
//!
//! This process reads and writes the host's files, so that they are subject to its user's rights and not the daemon's.
//! One thread does that while another talks to the filesystem, with a pipe between them.

use std::ffi::{OsStr, OsString};
use std::io::{self, BufReader, BufWriter, PipeReader, PipeWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{panic, thread};

use clap::Args;
use stratafs_fs::control::{Bytes, Command, PipeAddress};
use stratafs_fs::transfer::Item;
use stratafs_fs::{Escaped, MAIN_BRANCH};
use stratafs_mkfs::Progress;
use stratafs_mkfs::host::{Destination, Ownership, Source};

use super::image::copied;
use crate::failure::{About, Failure, Outcome, shown};
use crate::locate::Mounted;
use crate::offline::{self, Opened};
use crate::passphrase::KeyFile;
use crate::progress::Meter;

const PIPE_BYTES: usize = 1 << 20;
const BUFFER_BYTES: usize = 64 << 10;

/// Copy a directory or a file from outside to a new path in a branch, atomically and faster than cp
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs import ~/datasets/census mnt/census")]
pub(crate) struct Import {
    /// What to copy
    source: PathBuf,
    /// The path that the copy gets; it must not exist
    dest: PathBuf,
}

impl Import {
    pub(crate) fn run(self) -> Outcome {
        let mut source = Source::open(&self.source).map_err(Failure::new)?;
        let (mount, branch, within) = Mounted::file(&self.dest)?;
        if let Some(image) = mount.image().and_then(|image| image.metadata().ok()) {
            source = source.without((image.dev(), image.ino()));
        }
        let store = |mut pipe: PipeReader| {
            let command = |pipe| Command::Import { branch, path: Bytes(within.clone()), pipe };
            if !mount.client.ask::<bool>(&command(Some(PipeAddress::of(&pipe)?)), None, &|_| ())? {
                mount.client.ask::<bool>(&command(None), Some(&mut pipe), &|_| ())?;
            }
            stratafs_fs::Result::<()>::Ok(())
        };
        let (read, stored) = through_pipe(|pipe| write_tree(&source, pipe), store)?;
        match read {
            // The daemon then complains only that the tree is cut short.
            Err(Stopped::Unreadable(failure)) => Err(failure),
            Ok(()) | Err(Stopped::NotWanted) => stored.about(&self.dest),
        }
    }
}

enum Stopped {
    Unreadable(Failure),
    /// The other end of the pipe has failed.
    NotWanted,
}

fn write_tree(source: &Source, pipe: PipeWriter) -> Result<(), Stopped> {
    let (mut out, mut is_wanted) = (BufWriter::with_capacity(BUFFER_BYTES, pipe), true);
    let (ownership, meter, mut progress) = (Ownership::of_caller(), Meter::new(), Progress::default());
    let walked = source.walk(|mut item| {
        ownership.apply(&mut item);
        progress.count(&item);
        meter.show(|| format!("importing: {}", copied(progress)), 0, 0);
        item.write_to(&mut out).inspect_err(|_| is_wanted = false)
    });
    match walked {
        Err(error) if is_wanted => Err(Stopped::Unreadable(Failure::new(error))),
        _ => out.flush().map_err(|_| Stopped::NotWanted),
    }
}

/// Copy a version out to a new directory; an image that is not mounted needs no FUSE
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs export before /tmp/before\n  \
    stratafs export work.img rescued --version monday")]
pub(crate) struct Export {
    /// A version, or an image
    #[arg(value_name = "VERSION")]
    source: PathBuf,
    /// A new or empty directory
    dest: PathBuf,
    /// Which version of the image [default: main]
    #[arg(long = "version", value_name = "NAME")]
    name: Option<OsString>,
    #[command(flatten)]
    key: KeyFile,
}

impl Export {
    pub(crate) fn run(self) -> Outcome {
        let name = self.name.as_ref().map_or(MAIN_BRANCH, |name| name.as_bytes());
        let (mount, version) = match self.open()? {
            Some(Opened::Image(fs)) => {
                let missing = format!("no version is named {}; `stratafs list` of the image shows them", Escaped(name));
                let version = fs.version_named(name).about(&self.source)?.ok_or(missing).about(&self.source)?;
                return self.copy(|pipe| {
                    let mut out = BufWriter::with_capacity(BUFFER_BYTES, pipe);
                    fs.export(version.handle, &mut |item| Ok(item.write_to(&mut out)?))?;
                    Ok(out.flush()?)
                });
            }
            Some(Opened::Mount(mount)) => mount.handle_of(OsStr::from_bytes(name)).map(|version| (mount, version))?,
            None => Mounted::version(&self.source)?,
        };
        self.copy(|mut pipe| mount.client.stream(&Command::Export { version }, None, &mut pipe, &|_| ()))
    }

    /// The image or mount in which a version is chosen by its name, unless the argument is itself the version.
    fn open(&self) -> Outcome<Option<Opened>> {
        // A file in the working directory must not hide a version of the same name.
        let is_version = || self.name.is_none() && Mounted::version(&self.source).is_ok();
        if offline::may_be_image(&self.source) && !is_version() {
            offline::open_image(&self.source, &self.key).map(Some)
        } else {
            self.name.as_ref().map(|_| Mounted::holding(&self.source).map(Opened::Mount)).transpose()
        }
    }

    fn copy(&self, produce: impl FnOnce(PipeWriter) -> stratafs_fs::Result<()> + Send) -> Outcome {
        let mut omissions = 0_u64;
        let mut report = |omission| {
            omissions += 1;
            Failure::new(omission).report();
        };
        let mut destination = Destination::create(&self.dest, &mut report).map_err(Failure::new)?;
        let (produced, written) = through_pipe(produce, |pipe| read_tree(pipe, &mut destination))?;
        let outcome = written.and(produced.about(&self.source));
        outcome.map_err(|cause| Failure::new(format!("{}; {} is incomplete", cause.message(), shown(&self.dest))))?;
        destination.finish().map_err(Failure::new)?;
        if omissions > 0 {
            return Err(Failure::about(&self.dest, "the copy lacks what is named above, and has all the rest"));
        }
        Ok(())
    }
}

/// Stops quietly if the input ends early, since whoever wrote it then has the cause.
fn read_tree(pipe: PipeReader, destination: &mut Destination<'_>) -> Outcome {
    let (mut input, meter) = (BufReader::with_capacity(BUFFER_BYTES, pipe), Meter::new());
    loop {
        match Item::read_from(&mut input) {
            Ok(Some(item)) => destination.take(item).map_err(Failure::new)?,
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(Failure::new(error)),
            _ => return Ok(()),
        }
        meter.show(|| format!("exporting: {}", copied(destination.copied())), 0, 0);
    }
}

/// Runs `produce` on a thread and `consume` on this one. When either returns, the other finds the pipe closed.
fn through_pipe<P: Send, C>(
    produce: impl FnOnce(PipeWriter) -> P + Send,
    consume: impl FnOnce(PipeReader) -> C,
) -> Outcome<(P, C)> {
    let (reader, writer) = io::pipe().about(Path::new("pipe"))?;
    // A pipe of the default size is only slower.
    rustix::pipe::fcntl_setpipe_size(&writer, PIPE_BYTES).ok();
    Ok(thread::scope(|scope| {
        let producer = scope.spawn(|| produce(writer));
        let consumed = consume(reader);
        (producer.join().unwrap_or_else(|cause| panic::resume_unwind(cause)), consumed)
    }))
}
