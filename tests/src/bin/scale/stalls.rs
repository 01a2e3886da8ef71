//! How long reads and writes wait while the daemon does one large piece of work, and its memory meanwhile.
//!
//! The main case is a branch that rewrites every file of the mounted branch, and is merged into it. Then the merge is
//! rolled back. All the while, readers open and read random files of the target, and one writer makes files in a third
//! branch. Before each command the kernel is made to cache up to 200,000 of the files, so that it has to catch up.
//!
//! The other cases have only the writer: a large reclaim, a long `list`, and the first writes to a fragmented image.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use stratafs_fs::{Allocate, Content, NodeId, WriteOptions};
use stratafs_report::{Table, figure};

use crate::daemon::{Daemon, seconds};
use crate::images::{Builder, MIB, PAGE, Tree, owner};
use crate::report::{count, print_table};
use crate::versions::{self, Shape};
use crate::{Result, Run};

const FILES_PER_DIRECTORY: u64 = 1000;
const CACHED_FILES: u64 = 200_000;
const READER_COUNT: usize = 20;
/// Between two calls of one thread. Without it they would mostly wait for a CPU, behind each other.
const THINKING_TIME: Duration = Duration::from_millis(10);
/// A fragmented image has one free block in each span of this size.
const HOLE_SPACING_BYTES: u64 = 8 * MIB;
const FIRST_WRITES: usize = 200;
const EDITED: &[u8] = b"edited";

fn build(builder: &mut Builder, tree: Tree) -> Result {
    let inodes = builder.make_tree(tree)?;
    builder.fs.snapshot(builder.main, Some(b"base"))?;
    builder.fs.branch(builder.main, b"other")?;
    let source = builder.fs.branch(builder.main, b"source")?.handle;
    for inode in inodes {
        builder.fs.write(NodeId::new(source, inode), 0, EDITED, WriteOptions::default())?;
    }
    Ok(())
}

/// The milliseconds of the longest of the calls that are made until `done`.
fn longest_call(done: &AtomicBool, call: impl Fn() -> io::Result<()>) -> io::Result<f64> {
    let mut longest = Duration::ZERO;
    while !done.load(Ordering::Relaxed) {
        let start = Instant::now();
        call()?;
        longest = longest.max(start.elapsed());
        thread::sleep(THINKING_TIME);
    }
    Ok(longest.as_secs_f64() * 1e3)
}

fn read(root: &Path, tree: Tree) -> io::Result<()> {
    match &fs::read(root.join(tree.path_of(fastrand::u64(..tree.file_count))))?[..] {
        b"" | EDITED => Ok(()),
        other => Err(io::Error::other(format!("a reader saw {other:?}"))),
    }
}

/// What runs beside a piece of work.
#[derive(Clone, Copy)]
enum Load {
    /// Readers of this tree in the mounted branch, and a writer in the branch `other`.
    ReadersAndWriter(Tree),
    /// A writer in the mounted branch.
    Writer,
}

/// Adds a row with the time that `work` takes, and the longest wait of a reader and of the writer meanwhile.
fn measure_waits(table: &mut Table, label: &str, daemon: &Daemon, load: Load, work: impl FnOnce() -> Result) -> Result {
    let (root, done) = (&daemon.path("."), &AtomicBool::new(false));
    let directory = if let Load::Writer = load { root } else { &root.join(".branches/other") };
    let write = || fs::write(directory.join(format!("new-{:016x}", fastrand::u64(..))), EDITED);
    let (time, waits) = thread::scope(|scope| {
        let mut threads = vec![scope.spawn(|| longest_call(done, write))];
        if let Load::ReadersAndWriter(tree) = load {
            threads.extend((0..READER_COUNT).map(|_| scope.spawn(move || longest_call(done, || read(root, tree)))));
        }
        let time = seconds(work);
        done.store(true, Ordering::Relaxed);
        let join = |thread: thread::ScopedJoinHandle<'_, _>| thread.join().unwrap_or(Err(io::Error::other("a panic")));
        (time, threads.into_iter().map(join).collect::<io::Result<Vec<f64>>>())
    });
    let (time, waits) = (time?, waits?);
    let reader_ms = waits[1..].iter().copied().reduce(f64::max).map(figure).unwrap_or_default();
    table.row([label.into(), figure(time), reader_ms, figure(waits[0]), figure(daemon.peak_mib()?)]);
    Ok(())
}

fn merge_and_roll_back(run: &Run, table: &mut Table) -> Result {
    let file_count = run.scaled(run.switched_files, FILES_PER_DIRECTORY).next_multiple_of(FILES_PER_DIRECTORY);
    let tree = Tree { file_count, files_per_directory: FILES_PER_DIRECTORY };
    let image = run.images.fresh("stalls", 16_384 * MIB, |builder| build(builder, tree))?;
    let (mut daemon, load) = (run.images.mount("stalls", &image)?, Load::ReadersAndWriter(tree));
    let idle = || {
        thread::sleep(THINKING_TIME * run.rounds(300) as u32);
        Ok(())
    };
    measure_waits(table, "no command", &daemon, load, idle)?;
    let commands = [("merge mnt/.branches/source mnt", EDITED), ("rollback mnt mnt/.snapshots/base", b"")];
    for (command, expected) in commands {
        daemon.restart()?;
        for first in (0..file_count.min(CACHED_FILES)).step_by(FILES_PER_DIRECTORY as usize) {
            fs::read_dir(daemon.path(&tree.directory_of(first)))?.try_for_each(|entry| entry.map(drop))?;
        }
        let label = format!("{} of {} files", command.split(' ').next().unwrap_or_default(), count(file_count));
        measure_waits(table, &label, &daemon, load, || daemon.run(command).map(drop))?;
        if fs::read(daemon.path(&tree.path_of(0)))? != expected {
            return Err(format!("the {label} did not take effect").into());
        }
    }
    Ok(())
}

/// Fills three quarters of the image with preallocated space, which costs the host nothing, and punches holes in it.
fn fragment(builder: &mut Builder, image_bytes: u64) -> Result {
    let file = builder.fs.make(builder.main.root(), b"sieve", Content::File, 0o644, owner())?.node;
    let offsets = (0..image_bytes / 4 * 3).step_by(HOLE_SPACING_BYTES as usize);
    let reserve = Allocate::Reserve { keep_size: false };
    for (length, mode) in [(HOLE_SPACING_BYTES, reserve), (PAGE.len() as u64, Allocate::Punch)] {
        offsets.clone().try_for_each(|offset| builder.fs.allocate(file, offset, length, mode))?;
    }
    Ok(())
}

/// The milliseconds of the longest of some large writes, for which the allocator has to search for free runs.
fn first_writes(daemon: &Daemon) -> Result<f64> {
    // `O_DIRECT` sends each write to the daemon at once, without the flush that an `fsync` would add.
    let file = File::options().write(true).create(true).custom_flags(libc::O_DIRECT).open(daemon.path("written"))?;
    let bytes = vec![0x77; 128 << 10];
    let write = || Ok(file.write_all_at(&bytes, 0)?);
    (0..FIRST_WRITES).try_fold(0.0, |longest_ms, _| Ok(f64::max(longest_ms, seconds(write)? * 1e3)))
}

pub(crate) fn measure(run: &Run) -> Result {
    let (clones, snapshots) = (run.scaled(10_000, 10), run.scaled(100_000, 2 * versions::FEW));
    let chain = versions::large_image(run, Shape::Chain, snapshots)?;
    let image_mib = run.scaled(1 << 20, 1024);
    let name = format!("fragmented-{image_mib}M");
    let fragmented = run.images.kept(&name, image_mib * MIB, |builder| fragment(builder, image_mib * MIB))?;
    if run.build_only {
        return Ok(());
    }
    let table =
        &mut Table::new(["during", "time (s)", "longest read (ms)", "longest write (ms)", "peak resident (MiB)"]);
    merge_and_roll_back(run, table)?;

    let star = run.images.fresh("origin", 4096 * MIB, |builder| versions::build(builder, Shape::Star, clones))?;
    let reclaim = ["delete mnt/.snapshots/base", "sync mnt --reclaim"];
    for (label, image, commands) in [
        (format!("reclaim of the origin of {} clones", count(clones)), star, &reclaim[..]),
        (format!("list of {} versions", count(snapshots)), chain, &["list mnt"]),
    ] {
        let daemon = run.images.mount("stalls", &image)?;
        let work = || commands.iter().try_for_each(|command| daemon.run(command).map(drop));
        measure_waits(table, &label, &daemon, Load::Writer, work)?;
    }

    let (daemon, start) = (run.images.mount("stalls", &fragmented)?, Instant::now());
    let longest_ms = first_writes(&daemon)?;
    let label = format!("first writes to a fragmented image of {} MiB", count(image_mib));
    table.row([
        label,
        figure(start.elapsed().as_secs_f64()),
        String::new(),
        figure(longest_ms),
        figure(daemon.peak_mib()?),
    ]);
    print_table("Stalls", table);
    Ok(())
}
