//! The top of the command line, and parsers for values that several commands take.
//!
//! The doc comments on arguments, here and in `commands`, are the help text and the man pages.

use std::ffi::OsString;
use std::fmt::Display;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{CommandFactory, FromArgMatches, Parser};

use crate::commands::Command;

/// A filesystem in one image, with instant snapshots, branches, diffs and merges
#[derive(Parser)]
#[command(
    name = "stratafs",
    version,
    after_help = "\
A VERSION is a path: the mount point, DIR/.snapshots/NAME or DIR/.branches/NAME. Inside a mount, or
after -C DIR, its name is enough. The current version is the one that holds the working directory.
A SIZE is bytes, or a number with K, M, G or T, which are powers of 1024.

Example:
  stratafs mount data.img mnt --create 10G
  stratafs -C mnt snapshot before
  stratafs -C mnt clone before idea
  stratafs umount mnt"
)]
pub(crate) struct Arguments {
    /// Act as if started in this directory
    #[arg(short = 'C', global = true, value_name = "DIR", display_order = 100)]
    pub(crate) working_directory: Option<PathBuf>,
    #[command(subcommand)]
    pub(crate) command: Command,
}

impl Arguments {
    /// Every command with its arguments and help. The derived `command()` has only their names until one is parsed.
    pub(crate) fn definition() -> clap::Command {
        Self::command().mut_subcommands(Command::define)
    }

    /// Defining every command would take a tenth of a snapshot's time, so the first try defines only the one that is
    /// named. Aliases, help and errors need them all.
    pub(crate) fn from_words(words: &[OsString]) -> Result<Self, clap::Error> {
        Self::try_parse_from(words)
            .or_else(|_| Self::from_arg_matches(&Self::definition().try_get_matches_from(words)?))
    }
}

/// Accepts the names that `values` display as.
pub(crate) fn one_of<T: Copy + Display + Send + Sync>(values: &'static [T]) -> impl TypedValueParser<Value = T> {
    let names = values.iter().map(|value| &*value.to_string().leak());
    PossibleValuesParser::new(names).try_map(|name| named(values, &name).ok_or("unknown"))
}

pub(crate) fn named<T: Copy + Display>(values: &[T], name: &str) -> Option<T> {
    values.iter().copied().find(|value| value.to_string().eq_ignore_ascii_case(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_help_has_an_example_that_parses() {
        let root = Arguments::definition();
        for command in root.get_subcommands().chain([&root]) {
            let help = command.get_after_help().unwrap().to_string();
            for example in help.split_once("Example:\n").unwrap().1.lines() {
                let words = example.split(['|', '<', '>']).next().unwrap().split_whitespace();
                assert!(Arguments::try_parse_from(words).is_ok(), "{example}");
            }
        }
    }

    #[test]
    fn aliases_and_summaries_of_deferred_commands_are_known() {
        let parse = |line: &str| Arguments::from_words(&line.split(' ').map(OsString::from).collect::<Vec<_>>());
        assert!(matches!(parse("stratafs unmount mnt").unwrap().command, Command::Umount(_)));
        let help = parse("stratafs --help").err().unwrap().to_string();
        assert!(help.contains("Print a shell's completion script") && !help.contains("manuals"), "{help}");
    }
}
