//! Few against many files, which are empty and a thousand to a directory.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, io, panic, thread};

use crate::daemon::{Daemon, peak_resident_mib, seconds};
use crate::images::{Builder, MIB, Tree};
use crate::report::{Comparison, alternate, count};
use crate::{Result, Run};

const IMAGE_BYTES: u64 = 32 << 30;
const FILES_PER_DIRECTORY: u64 = 1000;
const CREATES_PER_DIRECTORY: u64 = 100;
const FSCK_MEMORY_MIB: u64 = 256;
const FSCK_SNAPSHOTS: u64 = 1000;

/// The small and the large tree.
fn trees(run: &Run) -> [Tree; 2] {
    let small = if run.shrink >= 100 { FILES_PER_DIRECTORY } else { 100_000 };
    let tree = |files: u64| Tree {
        file_count: files.next_multiple_of(FILES_PER_DIRECTORY),
        files_per_directory: FILES_PER_DIRECTORY,
    };
    [small, run.scaled(10_000_000, small)].map(tree)
}

fn large_image(run: &Run, tree: Tree) -> Result<PathBuf> {
    run.images.kept(&format!("files-{}", tree.file_count), IMAGE_BYTES, |builder| builder.make_tree(tree).map(drop))
}

fn small_image(run: &Run, tree: Tree, snapshot_count: u64) -> Result<PathBuf> {
    run.images.fresh(&format!("files-{snapshot_count}-snapshots"), IMAGE_BYTES, |builder: &mut Builder| {
        builder.make_tree(tree)?;
        Ok((0..snapshot_count).try_for_each(|_| builder.fs.snapshot(builder.main, None).map(drop))?)
    })
}

/// Files a second, for files of 100 bytes in directories that exist, with the final sync.
fn create((daemon, tree): &mut (Daemon, Tree), directory_count: u64) -> Result<[f64; 1]> {
    let mut paths = Vec::new();
    for _ in 0..directory_count {
        let directory = tree.directory_of(daemon.random.u64(..tree.file_count));
        let directory = daemon.path(&directory);
        paths.extend((0..CREATES_PER_DIRECTORY).map(|_| directory.join(daemon.new_name())));
    }
    let time = seconds(|| {
        paths.iter().try_for_each(|path| fs::write(path, [b'x'; 100]))?;
        daemon.run("sync mnt").map(drop)
    })?;
    Ok([paths.len() as f64 / time])
}

fn snapshot_and_diff((daemon, tree): &mut (Daemon, Tree)) -> Result<[f64; 4]> {
    let (before, _) = daemon.snapshot()?;
    daemon.change_100_files(*tree)?;
    let (after, snapshot) = daemon.snapshot()?;
    let warm = daemon.diff_100_files(&before, &after)?;
    let mount = daemon.time_mount()?;
    let cold = daemon.diff_100_files(&before, &after)?;
    daemon.run(&format!("delete mnt/{before} mnt/{after}"))?;
    Ok([mount, snapshot, warm, cold])
}

/// Looks at enough random files to replace all that is cached, so that memory peaks as in a long-lived mount.
fn stat_random_files(root: &Path, tree: Tree, thread_count: u64) -> io::Result<()> {
    let visit = |_| fs::metadata(root.join(tree.path_of(fastrand::u64(..tree.file_count)))).map(drop);
    let visitor = || (0..tree.file_count / 1000 / thread_count).try_for_each(visit);
    thread::scope(|scope| {
        let threads: Vec<_> = (0..thread_count).map(|_| scope.spawn(visitor)).collect();
        threads.into_iter().try_for_each(|thread| thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause)))
    })
}

pub(crate) fn measure(run: &Run) -> Result<Option<Daemon>> {
    let [few, many] = trees(run);
    let large = large_image(run, many)?;
    if run.build_only {
        return Ok(None);
    }
    let small = small_image(run, few, 0)?;
    let mut cases = [(run.images.mount("files", &small)?, few), (run.images.mount("files", &large)?, many)];

    let mut table = Comparison::new("Files", [few.file_count, many.file_count].map(count));
    let times = alternate(&mut cases, run.rounds(7), snapshot_and_diff)?;
    for (label, times) in ["Mount", "Snapshot", "Diff of 100 files", "The same, cold"].into_iter().zip(times) {
        table.row(&format!("{label} (ms)"), times);
    }
    let [rates] = alternate(&mut cases, run.rounds(7), |case| create(case, run.rounds(20)))?;
    table.row("Creates in random directories (/s)", rates);
    table.print();

    let [_, (daemon, _)] = cases;
    [1, 8, 1, 8].into_iter().try_for_each(|thread_count| stat_random_files(&daemon.path("."), many, thread_count))?;
    Ok(Some(daemon))
}

/// The seconds that a check takes, and its peak resident memory in MiB.
fn fsck(image: &Path) -> Result<[f64; 2]> {
    let mut command = Command::new(stratafs_tests::mount::binary());
    command.args(["fsck", "-n", "--memory", &(FSCK_MEMORY_MIB * MIB).to_string()]).arg(image).stdout(Stdio::null());
    let (start, mut child) = (Instant::now(), command.spawn()?);
    let (pid, (running, ended)) = (child.id(), mpsc::channel::<()>());
    // The peak that `wait4` gives would include this process's own, which a child inherits.
    let watcher = thread::spawn(move || {
        let mut peak_mib = 0.0;
        while ended.recv_timeout(Duration::from_millis(5)) == Err(RecvTimeoutError::Timeout) {
            peak_mib = peak_resident_mib(pid).unwrap_or(peak_mib);
        }
        peak_mib
    });
    let (status, time) = (child.wait()?, start.elapsed().as_secs_f64());
    drop(running);
    if !status.success() {
        return Err(format!("fsck of {} ended with {status}", image.display()).into());
    }
    Ok([time, watcher.join().map_err(|_| "watching fsck failed")?])
}

pub(crate) fn measure_fsck(run: &Run) -> Result {
    let [few, many] = trees(run);
    let large = large_image(run, many)?;
    if run.build_only {
        return Ok(());
    }
    let (small, snapshots) = (small_image(run, few, 0)?, small_image(run, few, FSCK_SNAPSHOTS)?);

    let title = format!("fsck of {} files, with snapshots that all hold the same", count(few.file_count));
    let mut table = Comparison::new(&title, [0, FSCK_SNAPSHOTS].map(count));
    let [times, _] = alternate(&mut [&small, &snapshots], run.rounds(3), |image| fsck(image))?;
    table.row("Time (s)", times);
    table.print();

    let mut table =
        Comparison::new(&format!("fsck --memory {FSCK_MEMORY_MIB}M"), [few.file_count, many.file_count].map(count));
    let [times, peaks] = alternate(&mut [&small, &large], 1, |image| fsck(image))?;
    table.row("Time (s)", times);
    table.row("Peak resident (MiB)", peaks);
    table.print();
    Ok(())
}
