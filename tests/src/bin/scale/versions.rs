//! Few against many versions. Each differs from its parent in one file's mode and one page of data.

use std::fs;
use std::path::PathBuf;

use stratafs_fs::{NodeId, SetAttributes};

use crate::daemon::{Daemon, seconds};
use crate::images::{Builder, MIB, Tree};
use crate::report::{Comparison, alternate, count};
use crate::{Result, Run};

const TREE: Tree = Tree { file_count: 10_000, files_per_directory: 100 };
const DATA_MIB: u64 = 16;
pub(crate) const FEW: u64 = 100;
const STATS_PER_ROUND: u32 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shape {
    Chain,
    Star,
}

pub(crate) fn build(builder: &mut Builder, shape: Shape, version_count: u64) -> Result {
    let (inodes, data) = (builder.make_tree(TREE)?, builder.dense_file("data", DATA_MIB)?.inode());
    let base = builder.fs.snapshot(builder.main, Some(b"base"))?.handle;
    for version in 0..version_count {
        let name = format!("v{version}").into_bytes();
        let branch = if shape == Shape::Star { builder.fs.branch(base, &name)?.handle } else { builder.main };
        let mut change = SetAttributes::default();
        change.mode = Some(0o600 | builder.random.u16(..0o100));
        builder.fs.set_attributes(NodeId::new(branch, inodes[builder.random.usize(..inodes.len())]), &change)?;
        builder.overwrite_page(NodeId::new(branch, data), DATA_MIB)?;
        if shape == Shape::Chain {
            builder.fs.snapshot(branch, Some(&name))?;
        }
    }
    Ok(())
}

pub(crate) fn large_image(run: &Run, shape: Shape, version_count: u64) -> Result<PathBuf> {
    let name = format!("{shape:?}-{version_count}").to_lowercase();
    run.images.kept(&name, 4096 * MIB, |builder| build(builder, shape, version_count))
}

struct Case {
    daemon: Daemon,
    /// The paths of the versions that were built, in random order.
    old: Vec<String>,
}

impl Case {
    fn new(mut daemon: Daemon, shape: Shape) -> Result<Self> {
        let directory = if shape == Shape::Star { ".branches" } else { ".snapshots" };
        let mut old = Vec::new();
        for entry in fs::read_dir(daemon.path(directory))? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            old.extend(name.starts_with('v').then(|| format!("{directory}/{name}")));
        }
        daemon.random.shuffle(&mut old);
        daemon.remount()?;
        Ok(Self { daemon, old })
    }

    fn any_old(&mut self) -> Result<String> {
        Ok(self.daemon.random.choice(&self.old).ok_or("the image has no version left; remove it")?.clone())
    }

    /// Adds as many versions as it deletes.
    fn round(&mut self) -> Result<[f64; 4]> {
        let (origin, daemon) = (self.any_old()?, &mut self.daemon);
        let (before, _) = daemon.snapshot()?;
        daemon.change_100_files(TREE)?;
        let (after, snapshot) = daemon.snapshot()?;
        let diff = daemon.diff_100_files(&before, &after)?;
        let name = daemon.new_name();
        let clone = daemon.time(&format!("clone mnt/{origin} {name}"))?;
        let delete = daemon.time(&format!("delete mnt/{}", self.old.pop().unwrap_or_default()))?;
        daemon.run(&format!("delete mnt/{before} mnt/.branches/{name}"))?;
        Ok([snapshot, clone, delete, diff])
    }

    /// The microseconds to `stat` a file that the kernel has not cached, in a directory that it has.
    fn stat(&mut self, version: &str) -> Result<f64> {
        let first = self.daemon.random.u64(..TREE.file_count) / TREE.files_per_directory * TREE.files_per_directory;
        let path = |file| self.daemon.path(&format!("{version}/{}", TREE.path_of(first + u64::from(file))));
        fs::metadata(path(0))?;
        let stat_all = || Ok((1..=STATS_PER_ROUND).try_for_each(|file| fs::metadata(path(file)).map(drop))?);
        Ok(seconds(stat_all)? * 1e6 / f64::from(STATS_PER_ROUND))
    }

    fn stats(&mut self) -> Result<[f64; 3]> {
        let (version, file) = (self.any_old()?, self.daemon.random.u64(..TREE.file_count));
        let path = self.daemon.path(&format!("{version}/{}", TREE.path_of(file)));
        let first = seconds(|| Ok(fs::metadata(path).map(drop)?))? * 1e6;
        Ok([self.stat(".")?, self.stat(&version)?, first])
    }
}

pub(crate) fn measure(run: &Run, shape: Shape) -> Result<Option<Daemon>> {
    let (many, name) = (run.scaled(100_000, 2 * FEW), format!("{shape:?}").to_lowercase());
    let large = large_image(run, shape, many)?;
    if run.build_only {
        return Ok(None);
    }
    let small = run.images.fresh(&name, 4096 * MIB, |builder| build(builder, shape, FEW))?;
    let case = |image| Case::new(run.images.mount(&name, image)?, shape);
    let mut cases = [case(&small)?, case(&large)?];

    let mut table = Comparison::new(&format!("Versions, as a {name}"), [FEW, many].map(count));
    let [live, old, first] = alternate(&mut cases, run.rounds(31), Case::stats)?;
    table.row("`stat` in the mounted branch (µs)", live);
    table.row("`stat` in a random version (µs)", old);
    table.row("The first `stat` there, four names deep (µs)", first);
    let commands = alternate(&mut cases, run.rounds(31), Case::round)?;
    let labels = ["Snapshot", "Clone of a random version", "Delete of a random version", "Diff of 100 files"];
    for (label, times) in labels.into_iter().zip(commands) {
        table.row(&format!("{label} (ms)"), times);
    }
    let whole = |case: &mut Case| Ok([case.daemon.time("list mnt")?, case.daemon.time_mount()?]);
    let [list, mount] = alternate(&mut cases, run.rounds(3), whole)?;
    table.row("`list` (ms)", list);
    table.row("Mount (ms)", mount);
    table.print();
    let [_, large] = cases;
    Ok(Some(large.daemon))
}
