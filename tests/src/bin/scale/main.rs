//! Measures what grows with the number of versions, files and entries, and with age.
//!
//! Each subject has a small and a large image. They are built through the library, and measured in turns through real
//! mounts and the real command, so that a change in the machine's speed affects both alike. Measuring leaves a large
//! image about as it was, so it can be kept and measured again. A small one is rebuilt each time.

mod aged;
mod daemon;
mod directory;
mod files;
mod images;
mod report;
mod stalls;
mod steady;
mod versions;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use crate::daemon::Daemon;
use crate::images::Images;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Measures how stratafs scales, and prints Markdown tables.
#[derive(Parser)]
struct Arguments {
    /// What to measure [default: all but fsck]
    subjects: Vec<Subject>,
    /// Keep the images in this directory, and use the large ones that are there
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// Build the large images and measure nothing
    #[arg(long, requires = "keep")]
    build_only: bool,
    /// Divide the large sizes by this
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=1000))]
    shrink: u64,
    /// Use the copy-on-write B-tree
    #[arg(long)]
    cow: bool,
    /// The mount option `cache=`, in MiB
    #[arg(long, default_value_t = 256, value_parser = clap::value_parser!(u64).range(16..=1 << 20))]
    cache_mib: u64,
    /// How many files the subject `stalls` merges and rolls back
    #[arg(long, value_name = "COUNT", default_value_t = 200_000, value_parser = clap::value_parser!(u64).range(1..=1 << 24))]
    switched_files: u64,
}

#[derive(Clone, Copy, ValueEnum)]
enum Subject {
    /// 100 against 100,000 snapshots, each of the one before
    Chain,
    /// 100 against 100,000 clones of one snapshot
    Star,
    /// 100,000 against 10 million files
    Files,
    /// 1,000 against a million entries in a directory
    Directory,
    /// A fresh image against one that is 80% full and has been overwritten ten times
    Aged,
    /// One file that is overwritten for ever
    Overwrite,
    /// Files that are created and deleted for ever
    Churn,
    /// A directory that is used as a queue
    Queue,
    /// The longest read and write during a large merge, rollback, reclaim or list
    Stalls,
    /// The memory and time that fsck takes
    Fsck,
}

/// The plan of a run.
struct Run {
    images: Images,
    shrink: u64,
    build_only: bool,
    switched_files: u64,
}

impl Run {
    /// A full-size count, scaled down to no less than `least`.
    fn scaled(&self, count: u64, least: u64) -> u64 {
        (count / self.shrink).max(least)
    }

    /// How many rounds to take. A run that is too small to mean anything takes few.
    fn rounds(&self, full: u64) -> u64 {
        if self.shrink >= 100 { 2 } else { full }
    }

    /// Returns the daemon of the large image, still mounted.
    fn measure(&self, subject: Subject) -> Result<Option<Daemon>> {
        match subject {
            Subject::Chain => versions::measure(self, versions::Shape::Chain),
            Subject::Star => versions::measure(self, versions::Shape::Star),
            Subject::Files => files::measure(self),
            Subject::Directory => directory::measure(self),
            Subject::Aged => aged::measure(self),
            Subject::Overwrite => steady::measure(self, steady::Load::Overwrite),
            Subject::Churn => steady::measure(self, steady::Load::Churn),
            Subject::Queue => steady::measure(self, steady::Load::Queue),
            Subject::Stalls => stalls::measure(self).map(|()| None),
            Subject::Fsck => files::measure_fsck(self).map(|()| None),
        }
    }
}

fn run(arguments: Arguments) -> Result {
    let Arguments { mut subjects, keep, build_only, shrink, cow, cache_mib, switched_files } = arguments;
    if subjects.is_empty() {
        subjects.extend(Subject::value_variants().iter().filter(|subject| !matches!(subject, Subject::Fsck)));
    }
    // These go first, while no other subject has an image mounted: they use the same images.
    subjects.sort_by_key(|&subject| (!matches!(subject, Subject::Stalls | Subject::Fsck), subject as u8));
    subjects.dedup_by_key(|subject| *subject as u8);
    let run = Run { images: Images::new(keep, cow, cache_mib)?, shrink, build_only, switched_files };
    let mut daemons = Vec::new();
    for subject in subjects {
        daemons.extend(run.measure(subject)?);
    }
    daemon::report(daemons, cache_mib)
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("scale: {error}");
            ExitCode::FAILURE
        }
    }
}
