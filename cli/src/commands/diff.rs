//! `diff`: what differs between two versions.

use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use clap::{Args, ColorChoice};
use serde::de::DeserializeOwned;
use stratafs_fs::control::{Bytes, Change, Command, DiffForm};

use crate::changes::{to_json, write_lines, write_raw};
use crate::failure::{About, Failure, Outcome};
use crate::locate::Mounted;
use crate::output;
use crate::patch::{Coloured, write_stat};

/// List what differs between two versions (Added, Deleted, Modified, Renamed), or print it as a patch
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs diff before\n  stratafs diff before idea -p -- src")]
pub(crate) struct Diff {
    /// Any version
    old: PathBuf,
    /// Another [default: the current version]
    new: Option<PathBuf>,
    /// Print a patch that `git apply` takes
    #[arg(short, short_alias = 'u', long, conflicts_with_all = ["nul", "json"])]
    patch: bool,
    /// Print how many lines changed in each file
    #[arg(long, conflicts_with_all = ["nul", "json"])]
    stat: bool,
    /// When to colour a patch
    #[arg(long, alias = "colour", value_name = "WHEN", default_value = "auto")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "always")]
    color: ColorChoice,
    /// End each field with NUL, and escape nothing
    #[arg(short = 'z', conflicts_with = "json")]
    nul: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Compare only these files and directories
    #[arg(last = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

/// Two versions, and the paths to which their comparison is narrowed.
struct Comparison {
    mount: Mounted,
    old: u32,
    new: u32,
    /// As JSON.
    paths: Vec<u8>,
}

impl Diff {
    pub(crate) fn run(self) -> Outcome {
        let (mount, old) = Mounted::version(&self.old)?;
        let new = mount.other_version_or_current(self.new.as_deref())?;
        let paths = self.paths.iter().map(|path| within_version(&mount, path)).collect::<Outcome<Vec<_>>>()?;
        let comparison = Comparison { mount, old, new, paths: serde_json::to_vec(&paths).map_err(Failure::new)? };
        if self.stat {
            let files: Vec<_> = comparison.ask(DiffForm::Stat)?;
            let gap = if self.patch && !files.is_empty() { "\n" } else { "" };
            output::print(|out| write_stat(out, &files, self.in_colour()).and_then(|()| write!(out, "{gap}")))?;
        }
        if self.patch {
            return comparison.print_patch(self.in_colour());
        }
        if self.stat {
            return Ok(());
        }
        let changes: Vec<Change> = comparison.ask(DiffForm::List)?;
        if self.json {
            output::print_json_array(changes.iter().map(to_json))
        } else if self.nul {
            output::print(|out| changes.iter().try_for_each(|change| write_raw(out, change)))
        } else {
            output::print(|out| write_lines(out, &changes))
        }
    }

    fn in_colour(&self) -> bool {
        let variable = |name| std::env::var_os(name).unwrap_or_default();
        match self.color {
            ColorChoice::Auto => {
                io::stdout().is_terminal() && variable("NO_COLOR").is_empty() && variable("TERM") != "dumb"
            }
            choice => choice == ColorChoice::Always,
        }
    }
}

impl Comparison {
    fn command(&self, form: DiffForm) -> Command {
        Command::Diff { old: self.old, new: self.new, form }
    }

    fn ask<T: DeserializeOwned>(&self, form: DiffForm) -> Outcome<T> {
        self.mount.feed("comparing", &self.command(form), Some(&mut &self.paths[..]))
    }

    fn print_patch(&self, in_colour: bool) -> Outcome {
        let command = self.command(DiffForm::Patch);
        let stream = |out: &mut dyn Write| self.mount.client.stream(&command, Some(&mut &self.paths[..]), out, &|_| ());
        let mut out = io::BufWriter::new(io::stdout().lock());
        match if in_colour { stream(&mut Coloured::new(&mut out)) } else { stream(&mut out) } {
            // A reader that has seen enough is no failure.
            Err(error) if error.errno() == libc::EPIPE => Ok(()),
            outcome => outcome.about(self.mount.given()),
        }
    }
}

/// A path that leads into the mount means the same place in both versions. Any other starts at their roots.
fn within_version(mount: &Mounted, path: &Path) -> Outcome<Bytes> {
    match Mounted::file(path) {
        Ok((other, _, within)) if other.is_same_mount(mount) => Ok(Bytes(within)),
        _ if path.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)) => {
            Ok(Bytes(path.to_path_buf().into_os_string().into_vec()))
        }
        _ => Err(Failure::about(path, "not in any version of this mount")),
    }
}
