//! The subcommands. Each is a struct of arguments with a `run` method, in a file of its own or of its small family.

mod delete;
mod diff;
pub(crate) mod image;
mod init;
mod key;
mod list;
mod log;
mod maintenance;
mod manuals;
mod merge;
pub(crate) mod mount;
#[cfg(feature = "remote")]
mod remote;
mod restore;
mod retain;
mod rollback;
mod run;
mod set;
mod snapshot;
mod status;
mod stream;
mod transfer;
mod trial;
mod umount;

use crate::failure::Outcome;

/// Defines `Command` with one variant for each struct, and the dispatch to its `run`.
macro_rules! commands {
    ($($(#[$condition:meta])* $module:ident::$name:ident,)*) => {
        #[derive(clap::Subcommand)]
        #[command(defer = true)]
        pub(crate) enum Command {
            $($(#[$condition])* $name($module::$name),)*
        }

        impl Command {
            /// Gives `command` its arguments and help now, and not when it is parsed.
            pub(crate) fn define(command: clap::Command) -> clap::Command {
                $($(#[$condition])* if command.get_name().eq_ignore_ascii_case(stringify!($name)) {
                    return <$module::$name as clap::Args>::augment_args(command.defer(std::convert::identity));
                })*
                command
            }

            pub(crate) fn run(self) -> Outcome {
                match self {
                    $($(#[$condition])* Self::$name(command) => command.run(),)*
                }
            }
        }
    };
}

// In the order of `--help`. A command is called by its struct's name in lower case.
commands! {
    init::Init,
    trial::Try,
    run::Run,
    image::Mkfs,
    mount::Mount,
    umount::Umount,
    snapshot::Snapshot,
    snapshot::Clone,
    delete::Delete,
    rollback::Rollback,
    list::List,
    diff::Diff,
    log::Log,
    merge::Merge,
    restore::Restore,
    transfer::Import,
    transfer::Export,
    status::Status,
    maintenance::Sync,
    maintenance::Scrub,
    image::Fsck,
    key::Key,
    stream::Send,
    stream::Receive,
    #[cfg(feature = "remote")]
    remote::Push,
    #[cfg(feature = "remote")]
    remote::Pull,
    #[cfg(feature = "remote")]
    remote::Remote,
    retain::Retain,
    set::Set,
    maintenance::Dedup,
    maintenance::Grow,
    manuals::Manuals,
    manuals::Completions,
    manuals::Complete,
}
