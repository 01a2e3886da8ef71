//! `push`, `pull` and `remote`: snapshots in an object store.

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::json;
use stratafs_fs::control::{self, Client, Command, Listed};
use stratafs_fs::{Escaped, Handle};
use stratafs_remote::{Error, Image, LocalSnapshot, Store, objects};

use crate::failure::{Failure, Outcome};
use crate::locate::{Mounted, metered};
use crate::{output, passphrase, size};

/// Store a snapshot in an object store: only what differs from one that is there
///
/// The first push to a URL makes the store, which is encrypted if there is a key. A push that was interrupted resumes.
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs push monday s3://backups/laptop --key-file ~/backup.key")]
pub(crate) struct Push {
    /// The snapshot to store
    snapshot: PathBuf,
    #[command(flatten)]
    place: Place,
}

/// Fetch a snapshot from an object store, and print its path
///
/// Only what the image lacks is fetched. A pull that was interrupted resumes.
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs pull s3://backups/laptop monday mnt --key-file ~/backup.key")]
pub(crate) struct Pull {
    #[command(flatten)]
    place: Place,
    /// The stored snapshot
    name: OsString,
    /// Any path inside the mount
    #[arg(default_value = ".")]
    dir: PathBuf,
}

/// List, check or delete the snapshots in an object store
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs remote list s3://backups/laptop --key-file ~/backup.key")]
pub(crate) struct Remote {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// List the stored snapshots, oldest first
    #[command(after_help = "Example:\n  stratafs remote list file:///srv/backup --json")]
    List {
        #[command(flatten)]
        place: Place,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Read and check everything that the stored snapshots need
    #[command(after_help = "Example:\n  stratafs remote verify s3://backups/laptop")]
    Verify {
        #[command(flatten)]
        place: Place,
    },
    /// Delete stored snapshots or unfinished pushes, and free the space that no other needs
    #[command(after_help = "Example:\n  stratafs remote delete s3://backups/laptop monday")]
    Delete {
        #[command(flatten)]
        place: Place,
        /// The stored snapshots
        #[arg(required = true, value_name = "NAME")]
        names: Vec<OsString>,
    },
    /// Free the space that an interrupted delete has left
    #[command(after_help = "Example:\n  stratafs remote prune s3://backups/laptop")]
    Prune {
        #[command(flatten)]
        place: Place,
    },
}

// The arguments that lead to a store.
#[derive(Args)]
struct Place {
    /// s3://BUCKET/PREFIX, file:///PATH, /PATH or ./PATH. Credentials and the endpoint come from the AWS_* variables
    url: String,
    /// The key of an encrypted store; - is standard input
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl Place {
    fn open(&self, may_create: bool) -> Outcome<Store> {
        // A URL that is refused is not shown, since it may hold a password.
        let objects = objects::connect(&self.url).map_err(Failure::new)?;
        let key = self.key_file.as_deref().map(passphrase::read_file).transpose()?;
        let open = if may_create { Store::open_or_create } else { Store::open };
        open(objects, key.as_ref().map(|key| key.expose())).map_err(|error| self.failure(error))
    }

    fn failure(&self, cause: impl Display) -> Failure {
        Failure::new(format!("{}: {cause}", Escaped(self.url.trim().as_bytes())))
    }

    /// Blames the mount or the store, whichever failed.
    fn transfer_failure(&self, mount: &Mounted, error: Error) -> Failure {
        match error {
            Error::Image(error) => Failure::about(mount.given(), error),
            Error::Request(_) => self.failure(format_args!("{error}; the same command resumes the transfer")),
            Error::NoSuchSnapshot(_) => {
                self.failure(format_args!("{error}; `stratafs remote list` shows those it has"))
            }
            _ if error.is_damage() => {
                self.failure(format_args!("{error}; `stratafs remote verify` shows what is lost"))
            }
            _ => self.failure(error),
        }
    }
}

fn progress(activity: &str) -> impl Fn(u64, u64) + Sync {
    let show = metered(activity);
    move |done_bytes, total_bytes| show(control::Progress { done_bytes, total_bytes })
}

/// Tells a person what was done. A cron job stays silent.
fn tell(text: impl Display) {
    if io::stderr().is_terminal() {
        writeln!(io::stderr(), "{text}").ok();
    }
}

impl Push {
    pub(crate) fn run(self) -> Outcome {
        let (mount, snapshot) = Mounted::version(&self.snapshot)?;
        if !mount.is_snapshot(snapshot)? {
            return Err(Failure::about(&self.snapshot, "is a branch; take a snapshot of it, and push that"));
        }
        let pushed = self.place.open(true)?.push(&Daemon(&mount.client), Handle(snapshot), &progress("pushing"));
        let pushed = pushed.map_err(|error| self.place.transfer_failure(&mount, error))?;
        let uploaded = size::show(pushed.uploaded_bytes);
        match pushed.base {
            _ if pushed.was_present => tell("the store has this snapshot already"),
            Some(base) => tell(format_args!("uploaded {uploaded}: what differs from {}", Escaped(&base))),
            None => tell(format_args!("uploaded {uploaded}: the whole snapshot")),
        }
        Ok(())
    }
}

impl Pull {
    pub(crate) fn run(self) -> Outcome {
        let mount = Mounted::holding(&self.dir)?;
        let pulled = self.place.open(false)?.pull(&Daemon(&mount.client), self.name.as_bytes(), &progress("pulling"));
        let pulled = pulled.map_err(|error| self.place.transfer_failure(&mount, error))?;
        mount.print_path(&mount.describe(pulled.0)?)
    }
}

impl Remote {
    pub(crate) fn run(self) -> Outcome {
        let freed = match &self.action {
            Action::List { place, json } => return list(place, *json),
            Action::Verify { place } => return verify(place),
            Action::Delete { place, names } => {
                let names: Vec<_> = names.iter().map(|name| name.as_bytes()).collect();
                place.open(false)?.delete(&names).map_err(|error| place.failure(error))?
            }
            Action::Prune { place } => place.open(false)?.prune().map_err(|error| place.failure(error))?,
        };
        tell(format_args!("freed {}", size::show(freed)));
        Ok(())
    }
}

fn list(place: &Place, json: bool) -> Outcome {
    let listing = place.open(false)?.list().map_err(|error| place.failure(error))?;
    if json {
        output::print_json_array(listing.snapshots.iter().map(|snapshot| {
            let (uuid, created) = (snapshot.uuid.to_string(), output::time(snapshot.created.seconds));
            let mut object = json!({ "uuid": uuid, "created": created, "logical_bytes": snapshot.logical_bytes });
            output::set_name(&mut object, "name", &snapshot.name);
            object
        }))?;
    } else {
        output::print(|out| {
            listing.snapshots.iter().try_for_each(|snapshot| {
                let (created, size) = (output::time(snapshot.created.seconds), size::show(snapshot.logical_bytes));
                writeln!(out, "{}\t{created}\t{size}", Escaped(&snapshot.name))
            })
        })?;
    }
    listing.unfinished.iter().for_each(|name| tell(format_args!("the push of {} has not finished", Escaped(name))));
    listing.damage.first().map_or(Ok(()), |error| Err(place.failure(format_args!("the list is incomplete: {error}"))))
}

fn verify(place: &Place) -> Outcome {
    let verified = place.open(false)?.verify(&progress("verifying")).map_err(|error| place.failure(error))?;
    output::print(|out| {
        verified.damage.iter().try_for_each(|error| writeln!(out, "damaged: {error}"))?;
        verified.lost.iter().try_for_each(|name| writeln!(out, "cannot be pulled: {}", Escaped(name)))?;
        let verdict = if verified.damage.is_empty() { "no damage" } else { "damage found" };
        let plural = if verified.snapshots == 1 { "" } else { "s" };
        writeln!(out, "{verdict}: {} snapshot{plural}, {} read", verified.snapshots, size::show(verified.read_bytes))
    })?;
    let remedy = "delete the snapshots that cannot be pulled, and push them again";
    verified.damage.first().map_or(Ok(()), |error| Err(place.failure(format_args!("{error}; {remedy}"))))
}

/// The filesystem behind a mount.
struct Daemon<'a>(&'a Client);

impl Image for Daemon<'_> {
    fn snapshots(&self) -> stratafs_fs::Result<Vec<LocalSnapshot>> {
        let versions: Vec<Listed> = self.0.ask(&Command::List, None, &|_| {})?;
        let snapshots = versions.into_iter().filter(|listed| listed.version.is_snapshot);
        let convert = |Listed { version, parent, .. }| {
            Some(LocalSnapshot {
                handle: Handle(version.handle),
                uuid: version.uuid.parse().ok()?,
                name: version.name.0,
                created_seconds: version.created_seconds,
                parent: parent.map(Handle),
            })
        };
        Ok(snapshots.filter_map(convert).collect())
    }

    fn send_by_block(&self, snapshot: Handle, base: Option<Handle>, out: &mut dyn Write) -> stratafs_fs::Result<()> {
        let command = control::Remote::Send { snapshot: snapshot.0, base: base.map(|base| base.0) };
        self.0.stream(&Command::Remote(command), None, out, &|_| {})
    }

    fn resume_point(&self, token: u64) -> stratafs_fs::Result<u64> {
        self.0.ask(&Command::Remote(control::Remote::ResumePoint { token }), None, &|_| {})
    }

    fn receive_resumable(&self, token: u64, skipped: u64, input: &mut dyn Read) -> stratafs_fs::Result<Handle> {
        let received = self.0.ask(&Command::Remote(control::Remote::Receive { token, skipped }), Some(input), &|_| {});
        received.map(|version: control::Version| Handle(version.handle))
    }

    fn discard_received(&self, token: u64) -> stratafs_fs::Result<()> {
        self.0.ask(&Command::Remote(control::Remote::Discard { token }), None, &|_| {})
    }
}
