//! The commands that work on an image that is not mounted: `mkfs` and `fsck`.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use clap::Args;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use stratafs_engine::{Compression, IndexKind};

use crate::arguments::one_of;
use crate::failure::{About, Failure, Outcome, shown};
use crate::open::{self, Access};
use crate::passphrase::{self, KeyFile};
use crate::progress::Meter;
use crate::{output, size};

const FSCK_REPAIRED: u8 = 1;
const FSCK_DAMAGE_LEFT: u8 = 4;
const FSCK_COULD_NOT_RUN: u8 = 8;
pub(crate) const FSCK_USAGE: u8 = 16;

/// Format a sparse file or a block device
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs mkfs data.img --size 10G --compress zstd --from ~/project")]
pub(crate) struct Mkfs {
    /// A file, made if it does not exist, or a block device
    image: PathBuf,
    /// The image's size [default: that of the existing file or device]
    #[arg(long, value_parser = size::parse)]
    size: Option<u64>,
    #[command(flatten)]
    format: Format,
    /// Fill the image with a copy of this directory
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    /// Erase whatever the file or device holds
    #[arg(long, short)]
    force: bool,
}

// The options that `mkfs` and `init` share.
#[derive(Args)]
pub(crate) struct Format {
    /// The structure that holds all metadata
    #[arg(long, default_value_t, ignore_case = true, value_parser = one_of(IndexKind::ALL))]
    index: IndexKind,
    /// How file data is compressed
    #[arg(long, default_value_t, value_name = "METHOD", ignore_case = true, value_parser = one_of(Compression::ALL))]
    compress: Compression,
    /// A name for the image, which `status` shows
    #[arg(long, short = 'L', value_name = "TEXT")]
    label: Option<String>,
    /// Encrypt the image
    #[arg(long)]
    encrypt: bool,
    /// Take its passphrase from this file; - is standard input [default: ask for it]
    #[arg(long, value_name = "FILE", requires = "encrypt")]
    key_file: Option<PathBuf>,
    /// For a device that several hosts can reach: while one has the image, refuse the others
    #[arg(long)]
    shared: bool,
}

impl Format {
    /// Asks for the passphrase of `image`, if it needs one.
    pub(crate) fn options(&self, image: &Path) -> Outcome<stratafs_mkfs::Options> {
        let mut options = stratafs_mkfs::Options::default();
        options.format.index = self.index;
        options.format.compression = self.compress;
        options.format.label = self.label.clone().unwrap_or_default();
        options.protection.shared = self.shared;
        let choose = || passphrase::choose(image, self.key_file.as_deref(), "--key-file FILE");
        options.protection.passphrase = self.encrypt.then(choose).transpose()?;
        Ok(options)
    }
}

impl Mkfs {
    pub(crate) fn run(self) -> Outcome {
        mkfs(self)
    }
}

fn mkfs(arguments: Mkfs) -> Outcome {
    let mut options = arguments.format.options(&arguments.image)?;
    options.size_bytes = arguments.size;
    options.from = arguments.from;
    options.force = arguments.force;
    let summary = format(&arguments.image, &options)?;
    let (image, size) = (shown(&arguments.image), size::show(summary.size_bytes));
    let mut line = format!("{image}: {size}, {} index, UUID {}", arguments.format.index, summary.uuid);
    if options.protection.passphrase.is_some() {
        line += ", encrypted";
    }
    if options.protection.shared {
        line += ", shared";
    }
    if options.from.is_some() {
        line += &format!(", holding {}", copied(summary.copied));
    }
    output::print_lines(&line)
}

pub(crate) fn format(image: &Path, options: &stratafs_mkfs::Options) -> Outcome<stratafs_mkfs::Summary> {
    let meter = Meter::new();
    let cancelled = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT, SIGHUP].into_iter().filter(|_| options.from.is_some()) {
        signal_hook::flag::register(signal, cancelled.clone()).about(image)?;
    }
    let progress = |progress| {
        meter.show(|| format!("copying: {}", copied(progress)), 0, 0);
        if cancelled.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    stratafs_mkfs::create(image, options, &progress).map_err(Failure::new)
}

pub(crate) fn copied(progress: stratafs_mkfs::Progress) -> String {
    format!("{} files of {}", progress.files, size::show(progress.bytes))
}

/// Check or repair an image that is not mounted
#[derive(Args)]
#[command(after_help = "\
Exit status: 0 clean, 1 repaired, 4 damage left, 8 could not run, 16 wrong usage.

Example:
  stratafs fsck -n --data data.img")]
pub(crate) struct Fsck {
    /// An image file or a block device
    image: PathBuf,
    /// Only check, and never write (the default)
    #[arg(short = 'n', conflicts_with_all = ["preen", "yes"])]
    no: bool,
    /// Repair only if that loses nothing, as at boot
    #[arg(short = 'p', short_alias = 'a')]
    preen: bool,
    /// Repair, and move what is left of damaged files to lost+found
    #[arg(short = 'y')]
    yes: bool,
    /// Also read and verify all file data
    #[arg(long)]
    data: bool,
    /// Check every version in full, not only where it is recorded to differ from another
    #[arg(long)]
    exhaustive: bool,
    /// Keep within this much memory, using temporary files
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    memory: Option<u64>,
    #[command(flatten)]
    key: KeyFile,
    /// Accepted from fsck(8): every check is a full one
    #[arg(short = 'f', hide = true)]
    full: bool,
}

impl Fsck {
    pub(crate) fn run(self) -> Outcome {
        fsck(&self)
    }
}

fn fsck(arguments: &Fsck) -> Outcome {
    let (image, repairs) = (&arguments.image, arguments.preen || arguments.yes);
    let could_not_run = |failure: Failure| failure.with_status(FSCK_COULD_NOT_RUN);
    let report = examine(arguments, repairs).map_err(could_not_run)?;
    output::print_lines(&report.to_string()).map_err(could_not_run)?;
    let data = if arguments.data { " --data" } else { "" };
    if report.is_clean() {
        Ok(())
    } else if report.mkfs_unfinished {
        Err(Failure::about(image, "mkfs did not finish, and no repair can complete the image; run mkfs --force again")
            .with_status(FSCK_DAMAGE_LEFT))
    } else if !repairs {
        Err(Failure::about(image, format!("damage found; `stratafs fsck -y{data}` repairs it"))
            .with_status(FSCK_DAMAGE_LEFT))
    } else if report.remaining.is_empty() {
        Err(Failure::silent().with_status(FSCK_REPAIRED))
    } else if !arguments.yes {
        let advice =
            format!("not repaired, since that might lose data; copy the image, then run `stratafs fsck -y{data}`");
        Err(Failure::about(image, advice).with_status(FSCK_DAMAGE_LEFT))
    } else {
        Err(Failure::about(image, "some damage could not be repaired").with_status(FSCK_DAMAGE_LEFT))
    }
}

fn examine(arguments: &Fsck, repairs: bool) -> Outcome<stratafs_fsck::Report> {
    let access = if repairs { Access::Write } else { Access::Read };
    let device = open::image(&arguments.image, access, arguments.key.read()?)?.device();
    let meter = Meter::new();
    let mut options = stratafs_fsck::Options::default();
    options.data = arguments.data;
    options.exhaustive = arguments.exhaustive;
    options.memory_bytes = arguments.memory.map(|bytes| bytes.try_into().unwrap_or(usize::MAX));
    options.on_progress(move |progress| meter.show(|| progress.phase.into(), progress.done, progress.total));
    match (arguments.yes, arguments.preen) {
        (true, _) => stratafs_fsck::repair(device, &options),
        (false, true) => stratafs_fsck::preen(device, &options),
        (false, false) => stratafs_fsck::check(device, &options),
    }
    .about(&arguments.image)
}
