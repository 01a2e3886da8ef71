//! The `stratafs` command: arguments, output and daemon start. All filesystem logic is in the libraries.

mod allocator;
mod arguments;
mod changes;
mod daemon;
mod failure;
mod helper;
mod image;
mod listing;
mod locate;
mod logging;
mod manuals;
mod mount;
mod mount_options;
mod output;
mod progress;
mod size;
mod status;
mod umount;
mod upkeep;
mod versions;
mod wreck;

use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;

use arguments::{Arguments, Command};
use failure::{Failure, Outcome};

fn main() -> ExitCode {
    if std::env::args_os().next().is_some_and(|program| program == helper::RESCUER) {
        rustix::thread::set_name(&std::ffi::CString::new(helper::RESCUER).unwrap_or_default()).ok();
        return stratafs_fs::fuse::rescue().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let words = helper::as_subcommand(std::env::args_os().collect());
    let command_name = words.get(1).and_then(|word| word.to_str()).unwrap_or_default();
    let outcome = match Arguments::try_parse_from(&words) {
        Ok(arguments) => run(arguments.command),
        Err(error) if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            error.exit()
        }
        Err(error) if command_name == "fsck" => Err(Failure::from(error).with_status(image::FSCK_USAGE)),
        Err(error) => Err(error.into()),
    };
    outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn run(command: Command) -> Outcome {
    // The threads of mkfs hand each other buffers all the time, and fill no cache.
    if !matches!(command, Command::Mkfs(_)) {
        allocator::use_one_heap();
    }
    match command {
        Command::Mkfs(arguments) => image::mkfs(arguments),
        Command::Mount(arguments) => mount::mount(&arguments),
        Command::Umount { dir } => umount::umount(&dir),
        Command::Snapshot { version, name } => versions::snapshot(&version, name),
        Command::Clone { version, name } => versions::clone(&version, name),
        Command::Delete { versions } => versions::delete(&versions),
        Command::Rollback { branch, snapshot, keep } => versions::rollback(&branch, &snapshot, keep),
        Command::List { dir, json } => listing::list(&dir, json),
        Command::Diff { old, new, nul, json } => changes::diff(&old, &new, nul, json),
        Command::Log { path, json } => changes::log(&path, json),
        Command::Merge { source, branch, dry_run, prefer } => changes::merge(&source, &branch, dry_run, prefer),
        Command::Status { dir, json } => status::status(&dir, json),
        Command::Sync { dir, reclaim } => upkeep::sync(&dir, reclaim),
        Command::Scrub { dir } => upkeep::scrub(&dir),
        Command::Fsck(arguments) => image::fsck(&arguments),
        Command::Send { snapshot, from } => versions::send(&snapshot, from.as_deref()),
        Command::Receive { dir } => versions::receive(&dir),
        Command::Retain { branch, rules } => versions::retain(&branch, rules),
        Command::Dedup { dir } => upkeep::dedup(&dir),
        Command::Grow { dir, size } => upkeep::grow(&dir, size),
        Command::Manuals { dir } => manuals::write_man_pages(&dir),
        Command::Completions { shell } => manuals::print_completions(shell),
    }
}
