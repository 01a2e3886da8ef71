//! The command line. Its comments are the help text and the man pages.

use std::ffi::OsString;
use std::fmt::Display;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueEnum};
use stratafs_engine::{Compression, IndexKind};

use crate::size;

/// A filesystem in one image, with instant snapshots, branches, diffs and merges
#[derive(Parser)]
#[command(
    name = "stratafs",
    version,
    after_help = "\
A version is given by its path: the mount point, DIR/.snapshots/NAME or DIR/.branches/NAME.
A SIZE is bytes, or a number with K, M, G or T, which are powers of 1024.

Example:
  stratafs mount data.img mnt --create 10G
  stratafs snapshot mnt before
  stratafs clone mnt/.snapshots/before try
  stratafs umount mnt"
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Format a sparse file or a block device
    #[command(after_help = "Example:\n  stratafs mkfs data.img --size 10G --compress zstd --from ~/project")]
    Mkfs(Mkfs),
    /// Mount an image, and return when it is usable
    #[command(after_help = "Example:\n  stratafs mount data.img mnt --create 10G -o cache=1G")]
    Mount(Mount),
    /// Unmount, and return when all is committed and the image is free
    #[command(alias = "unmount", after_help = "Example:\n  stratafs umount mnt")]
    Umount {
        /// The mount point, any path inside it, or the image
        dir: PathBuf,
    },
    /// Take a read-only snapshot, and print its path
    #[command(after_help = "Example:\n  stratafs snapshot mnt before-upgrade")]
    Snapshot {
        /// The path of the version to copy
        version: PathBuf,
        /// The snapshot's name [default: the UTC time]
        name: Option<OsString>,
    },
    /// Make a writable branch of any version, and print its path
    #[command(after_help = "Example:\n  stratafs clone mnt/.snapshots/before try")]
    Clone {
        /// The path of the version to copy
        version: PathBuf,
        /// The branch's name
        name: OsString,
    },
    /// Delete versions, even those with descendants
    #[command(after_help = "Example:\n  stratafs delete mnt/.snapshots/before mnt/.branches/try")]
    Delete {
        /// The path of a snapshot or branch
        #[arg(required = true, value_name = "VERSION")]
        versions: Vec<PathBuf>,
    },
    /// Reset a branch to any snapshot, keeping later snapshots
    #[command(after_help = "Example:\n  stratafs rollback mnt mnt/.snapshots/before --keep abandoned")]
    Rollback {
        /// The path of the branch to reset
        branch: PathBuf,
        /// The path of the snapshot to return to
        snapshot: PathBuf,
        /// Save the abandoned state as a snapshot of this name
        #[arg(long, value_name = "NAME")]
        keep: Option<OsString>,
    },
    /// Draw the tree of versions, with the space that each sees and holds
    #[command(after_help = "Example:\n  stratafs list mnt")]
    List {
        /// Any path inside the mount
        dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List what differs between two versions: Added, Deleted, Modified, Renamed
    #[command(after_help = "Example:\n  stratafs diff mnt/.snapshots/before mnt")]
    Diff {
        /// The path of any version
        old: PathBuf,
        /// The path of another
        new: PathBuf,
        /// End each field with NUL, and escape nothing
        #[arg(short = 'z', conflicts_with = "json")]
        nul: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List the snapshots in which a file changed, oldest first
    #[command(after_help = "Example:\n  stratafs log mnt/src/main.rs")]
    Log {
        /// A file in any version; it need not exist any longer
        path: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Merge a version's changes into a branch, file by file, all or nothing
    #[command(after_help = "Example:\n  stratafs merge mnt/.branches/try mnt")]
    Merge {
        /// The path of the version that has the changes
        source: PathBuf,
        /// The path of the branch that gets them
        branch: PathBuf,
        /// List changes or conflicts, but change nothing
        #[arg(long)]
        dry_run: bool,
        /// Settle conflicts in favour of one side
        #[arg(long, value_name = "SIDE")]
        prefer: Option<Side>,
    },
    /// Show space, index levels, caches, I/O back end and errors seen
    #[command(after_help = "Example:\n  stratafs status mnt")]
    Status {
        /// Any path inside the mount
        dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Make everything written so far durable
    #[command(after_help = "Example:\n  stratafs sync mnt --reclaim")]
    Sync {
        /// Any path inside the mount
        dir: PathBuf,
        /// Also wait until all garbage is freed
        #[arg(long)]
        reclaim: bool,
    },
    /// Verify every checksum while mounted, and name the damaged files
    #[command(after_help = "Example:\n  stratafs scrub mnt")]
    Scrub {
        /// Any path inside the mount
        dir: PathBuf,
    },
    /// Check or repair an image that is not mounted
    #[command(after_help = "\
Exit status: 0 clean, 1 repaired, 4 damage left, 8 could not run, 16 wrong usage.

Example:
  stratafs fsck -n --data data.img")]
    Fsck(Fsck),
    /// Write a snapshot to standard output as a stream
    #[command(after_help = "\
Example:
  stratafs send mnt/.snapshots/tue --from mnt/.snapshots/mon | ssh host stratafs receive /backup")]
    Send {
        /// The path of the snapshot
        snapshot: PathBuf,
        /// Send only what differs from this snapshot, which the receiver must have
        #[arg(long, value_name = "SNAPSHOT")]
        from: Option<PathBuf>,
    },
    /// Make a snapshot from a stream on standard input, and print its path
    #[command(after_help = "Example:\n  stratafs receive backup < monday.stream")]
    Receive {
        /// Any path inside the mount
        dir: PathBuf,
    },
    /// Show or set the rules for automatic snapshots
    #[command(after_help = "Example:\n  stratafs retain mnt 5m:12 1h:24 1d:30")]
    Retain {
        /// The path of the branch
        branch: PathBuf,
        /// INTERVAL:COUNT keeps COUNT snapshots, INTERVAL apart; `none` stops them
        #[arg(value_name = "RULE")]
        rules: Vec<String>,
    },
    /// Share identical data among files and branches
    #[command(after_help = "Example:\n  stratafs dedup mnt")]
    Dedup {
        /// Any path inside the mount
        dir: PathBuf,
    },
    /// Enlarge a mounted filesystem
    #[command(after_help = "Example:\n  stratafs grow mnt 20G")]
    Grow {
        /// Any path inside the mount
        dir: PathBuf,
        /// The new size in all
        #[arg(value_parser = size::parse)]
        size: u64,
    },
    /// Write the man pages into a directory
    #[command(hide = true, after_help = "Example:\n  stratafs manuals man1")]
    Manuals {
        /// Where to write them
        dir: PathBuf,
    },
    /// Print a shell's completion script
    #[command(hide = true, after_help = "Example:\n  stratafs completions bash > stratafs.bash")]
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Side {
    Source,
    Target,
}

#[derive(Args)]
pub(crate) struct Mkfs {
    /// A file, made if it does not exist, or a block device
    pub(crate) image: PathBuf,
    /// The image's size [default: that of the existing file or device]
    #[arg(long, value_parser = size::parse)]
    pub(crate) size: Option<u64>,
    /// The structure that holds all metadata
    #[arg(long, default_value_t, value_parser = one_of(IndexKind::ALL))]
    pub(crate) index: IndexKind,
    /// How file data is compressed
    #[arg(long, default_value_t, value_name = "METHOD", value_parser = one_of(Compression::ALL))]
    pub(crate) compress: Compression,
    /// A name for the image, which `status` shows
    #[arg(long, short = 'L', value_name = "TEXT")]
    pub(crate) label: Option<String>,
    /// Fill the image with a copy of this directory
    #[arg(long, value_name = "DIR")]
    pub(crate) from: Option<PathBuf>,
    /// Erase whatever the file or device holds
    #[arg(long, short)]
    pub(crate) force: bool,
}

#[derive(Args)]
pub(crate) struct Mount {
    /// An image file or a block device
    pub(crate) image: PathBuf,
    /// The directory to mount it on
    pub(crate) dir: PathBuf,
    /// Stay in the foreground until unmounted, logging to standard error
    #[arg(long)]
    pub(crate) foreground: bool,
    /// Format the image first, if it does not exist
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pub(crate) create: Option<u64>,
    /// Separated by commas: ro, version=NAME, cache=SIZE, compress=none|lz4|zstd, allow_other, nosubtype, nouring, and
    /// the generic options of mount(8)
    #[arg(short)]
    pub(crate) options: Vec<OsString>,
    /// Ignore unknown options
    #[arg(long, hide = true)]
    pub(crate) sloppy: bool,
    /// Check the arguments, but do not mount
    #[arg(long, hide = true)]
    pub(crate) fake: bool,
}

#[derive(Args)]
pub(crate) struct Fsck {
    /// An image file or a block device
    pub(crate) image: PathBuf,
    /// Only check, and never write (the default)
    #[arg(short = 'n', conflicts_with_all = ["preen", "yes"])]
    pub(crate) no: bool,
    /// Repair without asking, as at boot
    #[arg(short = 'p', short_alias = 'a')]
    pub(crate) preen: bool,
    /// Repair without asking
    #[arg(short = 'y')]
    pub(crate) yes: bool,
    /// Also read and verify all file data
    #[arg(long)]
    pub(crate) data: bool,
    /// Check every version in full, not only where it is recorded to differ from another
    #[arg(long)]
    pub(crate) exhaustive: bool,
    /// Keep within this much memory, using temporary files
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pub(crate) memory: Option<u64>,
    /// Accepted from fsck(8): every check is a full one
    #[arg(short = 'f', hide = true)]
    pub(crate) full: bool,
}

/// Accepts the names that `values` display as.
fn one_of<T: Copy + Display + Send + Sync>(values: &'static [T]) -> impl TypedValueParser<Value = T> {
    let names = values.iter().map(|value| &*value.to_string().leak());
    PossibleValuesParser::new(names).try_map(|name| named(values, &name).ok_or("unknown"))
}

pub(crate) fn named<T: Copy + Display>(values: &[T], name: &str) -> Option<T> {
    values.iter().copied().find(|value| value.to_string() == name)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_help_has_an_example_that_parses() {
        let root = Arguments::command();
        for command in root.get_subcommands().chain([&root]) {
            let help = command.get_after_help().unwrap().to_string();
            for example in help.split_once("Example:\n").unwrap().1.lines() {
                let words = example.split(['|', '<', '>']).next().unwrap().split_whitespace();
                assert!(Arguments::try_parse_from(words).is_ok(), "{example}");
            }
        }
    }
}
