//! The `stratafs` command: arguments, output and daemon start. All filesystem logic is in the libraries.

mod allocator;
mod arguments;
mod changes;
mod commands;
mod complete;
mod daemon;
mod disturbed;
mod failure;
mod helper;
mod kernel_clock;
mod locate;
mod logging;
mod merging;
mod mount_options;
mod namespace;
mod offline;
mod open;
mod output;
mod passphrase;
mod patch;
mod processes;
mod progress;
mod project;
mod remount;
mod size;
mod stuck_mount;
mod supervise;
mod table;
mod umount_helper;

use std::process::ExitCode;

use clap::error::ErrorKind;

use arguments::Arguments;
use commands::Command;
use failure::{Failure, Outcome};

fn main() -> ExitCode {
    if std::env::args_os().next().is_some_and(|program| program == helper::RESCUER) {
        rustix::thread::set_name(&std::ffi::CString::new(helper::RESCUER).unwrap_or_default()).ok();
        return stratafs_fs::fuse::rescue().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    // The kernel names a process after the path that it was started by, which for `this_program` ends in `exe`.
    if rustix::thread::name().is_ok_and(|name| *name == *c"exe") {
        rustix::thread::set_name(c"stratafs").ok();
    }
    let invocation = helper::Invocation::new(std::env::args_os().collect());
    let words = &invocation.words;
    let command_name = words.get(1).and_then(|word| word.to_str()).unwrap_or_default();
    let outcome = match Arguments::from_words(words) {
        Ok(arguments) => invocation.run(|| run(arguments)),
        Err(error) if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            error.exit()
        }
        Err(error) if command_name == "fsck" => Err(Failure::from(error).with_status(commands::image::FSCK_USAGE)),
        Err(error) => Err(error.into()),
    };
    outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn run(arguments: Arguments) -> Outcome {
    if let Some(directory) = &arguments.working_directory {
        std::env::set_current_dir(directory)
            .map_err(|error| Failure::about(directory, locate::explain(directory, &error)))?;
    }
    if matches!(arguments.command, Command::Init(_) | Command::Mount(_) | Command::Umount(_))
        && namespace::forbids_mounting()
    {
        return Err(Failure::new("only root can mount and unmount inside `run` and `try`; do it outside"));
    }
    // The threads of mkfs allocate large buffers all the time, so they would contend for a single arena.
    if !matches!(arguments.command, Command::Mkfs(_) | Command::Init(_)) {
        allocator::use_one_heap();
    }
    arguments.command.run()
}
