//! Few against many entries in one directory.
//!
//! The kernel would serve a repeated lookup from its own cache. So each round works in a new snapshot, which the kernel
//! has not cached. The daemon's cache stays warm, since all versions share it.

use std::fs;

use crate::daemon::{Daemon, seconds};
use crate::images::{MIB, Tree};
use crate::report::{Comparison, alternate, count};
use crate::{Result, Run};

const FEW: u64 = 1000;
const LOOKUPS_PER_ROUND: u64 = 500;

type Case = (Daemon, Tree);

/// The microseconds for each of `item_count` things that `work` does in a new snapshot.
fn in_snapshot(daemon: &mut Daemon, item_count: u64, work: impl FnOnce(&Daemon, &str) -> Result) -> Result<[f64; 1]> {
    let (snapshot, _) = daemon.snapshot()?;
    let time = seconds(|| work(daemon, &snapshot))?;
    daemon.run(&format!("delete mnt/{snapshot}"))?;
    Ok([time * 1e6 / item_count as f64])
}

fn look_up((daemon, tree): &mut Case) -> Result<[f64; 1]> {
    let stride = tree.file_count / LOOKUPS_PER_ROUND;
    let mut files: Vec<_> = (0..LOOKUPS_PER_ROUND).map(|part| part * stride + daemon.random.u64(..stride)).collect();
    daemon.random.shuffle(&mut files);
    in_snapshot(daemon, LOOKUPS_PER_ROUND, |daemon, snapshot| {
        let root = daemon.path(snapshot);
        Ok(files.into_iter().try_for_each(|file| fs::metadata(root.join(tree.path_of(file))).map(drop))?)
    })
}

fn list((daemon, tree): &mut Case) -> Result<[f64; 1]> {
    in_snapshot(daemon, tree.file_count, |daemon, snapshot| {
        let mut entries = fs::read_dir(daemon.path(snapshot).join(tree.directory_of(0)))?;
        match entries.try_fold(0, |count, entry| entry.map(|_| count + 1))? {
            listed if listed == tree.file_count => Ok(()),
            listed => Err(format!("a directory of {} entries listed {listed}", tree.file_count).into()),
        }
    })
}

/// Lists the directory as often as it takes to read `entry_count` entries, so that a small one is timed long enough.
fn list_enough(case: &mut Case, entry_count: u64) -> Result<[f64; 1]> {
    let repeats = entry_count.div_ceil(case.1.file_count);
    (0..repeats).try_fold([0.0], |[mean], _| Ok([mean + list(case)?[0] / repeats as f64]))
}

pub(crate) fn measure(run: &Run) -> Result<Option<Daemon>> {
    let [few, many] =
        [FEW, run.scaled(1_000_000, 2 * FEW)].map(|count| Tree { file_count: count, files_per_directory: count });
    let name = format!("directory-{}", many.file_count);
    let large = run.images.kept(&name, 4096 * MIB, |builder| builder.make_tree(many).map(drop))?;
    if run.build_only {
        return Ok(None);
    }
    let small = run.images.fresh("directory", 4096 * MIB, |builder| builder.make_tree(few).map(drop))?;
    let mut cases = [(run.images.mount("directory", &small)?, few), (run.images.mount("directory", &large)?, many)];

    let mut table = Comparison::new("Entries in a directory", [few.file_count, many.file_count].map(count));
    let [cold] = alternate(&mut cases, run.rounds(5), |case| case.0.remount().and_then(|()| look_up(case)))?;
    let [listing] = alternate(&mut cases, 1, |case| list_enough(case, run.rounds(30) * FEW))?;
    // Enough to touch nearly every block of names and of inodes.
    (0..many.file_count / 20_000).try_for_each(|_| look_up(&mut cases[1]).map(drop))?;
    let [warm] = alternate(&mut cases, run.rounds(15), look_up)?;
    table.row("Lookup, in the daemon's cache (µs)", warm);
    table.row(&format!("The first {LOOKUPS_PER_ROUND} lookups of a mount (µs)"), cold);
    table.row("Listing, for each entry (µs)", listing);
    table.print();
    let [_, (daemon, _)] = cases;
    Ok(Some(daemon))
}
