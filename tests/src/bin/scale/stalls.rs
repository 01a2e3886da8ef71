//! How long others wait during a large merge and a large rollback, and the daemon's memory meanwhile.
//!
//! A branch rewrites every file of the mounted branch, and is merged into it. Then the merge is rolled back. All the
//! while, readers open and read random files of the target, and one writer makes files in a third branch. Before each
//! command the kernel is made to cache up to 200,000 of the files, so that it has something to catch up with.

use std::fs;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use stratafs_fs::{NodeId, WriteOptions};

use crate::daemon::{Daemon, seconds};
use crate::images::{Builder, MIB, Tree};
use crate::report::{count, figure, heading, row, verdict};
use crate::{Result, Run};

const FILES_PER_DIRECTORY: u64 = 1000;
const CACHED_FILES: u64 = 200_000;
const READER_COUNT: usize = 20;
/// Between two calls of one thread. Without it they would mostly wait for a CPU, behind each other.
const THINKING_TIME: Duration = Duration::from_millis(10);
const LIMIT_MS: f64 = 100.0;
const EDITED: &[u8] = b"edited";

fn build(builder: &mut Builder, tree: Tree) -> Result {
    let inodes = builder.plant(tree)?;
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

/// Prints how long `work` takes, and the longest wait of a reader and of the writer meanwhile.
fn measure_waits(daemon: &Daemon, tree: Tree, label: &str, work: impl FnOnce() -> Result) -> Result {
    let (root, other, done) = (daemon.path("."), daemon.path(".branches/other"), AtomicBool::new(false));
    let write = || fs::write(other.join(format!("new-{:016x}", fastrand::u64(..))), EDITED);
    let (time, waits) = thread::scope(|scope| {
        let mut threads = vec![scope.spawn(|| longest_call(&done, write))];
        threads.extend((0..READER_COUNT).map(|_| scope.spawn(|| longest_call(&done, || read(&root, tree)))));
        let time = seconds(work);
        done.store(true, Ordering::Relaxed);
        let join = |thread: thread::ScopedJoinHandle<'_, _>| thread.join().unwrap_or(Err(io::Error::other("a panic")));
        (time, threads.into_iter().map(join).collect::<io::Result<Vec<f64>>>())
    });
    let (time, waits) = (time?, waits?);
    let (writer, reader) = (waits[0], waits[1..].iter().copied().fold(0.0, f64::max));
    let [time, reader_ms, writer_ms, peak] = [time, reader, writer, daemon.peak_mib()?].map(figure);
    row(&[label, &time, &reader_ms, &writer_ms, verdict(reader.max(writer) <= LIMIT_MS), &peak]);
    Ok(())
}

pub(crate) fn measure(run: &Run) -> Result<Option<Daemon>> {
    if run.build_only {
        return Ok(None);
    }
    let file_count = run.scaled(run.switched_files, FILES_PER_DIRECTORY).next_multiple_of(FILES_PER_DIRECTORY);
    let tree = Tree { file_count, files_per_directory: FILES_PER_DIRECTORY };
    let image = run.images.fresh("stalls", 16_384 * MIB, |builder| build(builder, tree))?;
    let mut daemon = run.images.mount("stalls", &image)?;

    let within = format!("within {LIMIT_MS} ms");
    let columns = ["during", "time (s)", "longest read (ms)", "longest write (ms)", &within, "peak resident (MiB)"];
    heading(&format!("Waits while {} files change", count(file_count)), &columns);
    let idle = || {
        thread::sleep(THINKING_TIME * run.rounds(300) as u32);
        Ok(())
    };
    measure_waits(&daemon, tree, "no command", idle)?;
    let commands = [("merge mnt/.branches/source mnt", EDITED), ("rollback mnt mnt/.snapshots/base", b"")];
    for (command, expected) in commands {
        daemon.restart()?;
        for first in (0..file_count.min(CACHED_FILES)).step_by(FILES_PER_DIRECTORY as usize) {
            fs::read_dir(daemon.path(&tree.directory_of(first)))?.try_for_each(|entry| entry.map(drop))?;
        }
        let label = command.split(' ').next().unwrap_or_default();
        measure_waits(&daemon, tree, label, || daemon.run(command).map(drop))?;
        if fs::read(daemon.path(&tree.path_of(0)))? != expected {
            return Err(format!("the {label} did not take effect").into());
        }
    }
    Ok(None)
}
