//! Loads that keep the amount of data constant. However long they run, they must use bounded space and not slow down.
//!
//! The large image is aged through the library, with writes of many times its size. It is then mounted and aged some
//! more, to expose anything that accumulates in the daemon. `sync --reclaim` runs only before the last figure.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use stratafs_fs::{Content, NodeId, WriteOptions};

use crate::daemon::{Daemon, seconds};
use crate::images::{Builder, MIB, PAGE, Tree, owner};
use crate::report::{Comparison, alternate, count};
use crate::{Result, Run};

const IMAGE_MIB: u64 = 1024;
const FILE_MIB: u64 = 16;
/// The files that a directory holds at any time.
const BACKLOG: u64 = 1000;
const STEPS_PER_ROUND: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Load {
    /// A step overwrites a random page of a file.
    Overwrite,
    /// A step creates a file of a page, and deletes it.
    Churn,
    /// A step creates such a file, and deletes the first that a listing of the directory shows.
    Queue,
}

fn age(builder: &mut Builder, load: Load, step_count: u64) -> Result {
    if load == Load::Overwrite {
        let file = builder.dense_file("data", FILE_MIB)?;
        return (0..step_count).try_for_each(|_| builder.overwrite_page(file, FILE_MIB));
    }
    let fs = &builder.fs;
    let directory = fs.make(builder.main.root(), b"spool", Content::Directory, 0o755, owner())?.node;
    for step in 0..BACKLOG + step_count {
        let mut name = Tree::file_name(step).into_bytes();
        let file = fs.make(directory, &name, Content::File, 0o644, owner())?.node;
        fs.write(file, 0, &PAGE, WriteOptions::default())?;
        if step >= BACKLOG {
            if load == Load::Queue {
                name = first_name(builder, directory)?;
            }
            fs.unlink(directory, &name)?.map(|orphan| fs.forget(orphan)).transpose()?;
        }
    }
    Ok(())
}

fn first_name(builder: &Builder, directory: NodeId) -> Result<Vec<u8>> {
    let mut name = Vec::new();
    builder.fs.read_folder(directory, 0, |entry| {
        name = entry.name.to_vec();
        name.starts_with(b".")
    })?;
    Ok(name)
}

/// Steps a second, with the final sync.
fn round(daemon: &mut Daemon, load: Load, step_count: u64) -> Result<[f64; 1]> {
    let spool = daemon.path("spool");
    let time = seconds(|| {
        if load == Load::Overwrite {
            let file = File::options().write(true).open(daemon.path("data"))?;
            for _ in 0..step_count {
                file.write_all_at(&PAGE, daemon.random.u64(..FILE_MIB * MIB) & !(PAGE.len() as u64 - 1))?;
            }
            return Ok(file.sync_all()?);
        }
        for _ in 0..step_count {
            let mut path = spool.join(daemon.new_name());
            fs::write(&path, PAGE)?;
            if load == Load::Queue {
                path = fs::read_dir(&spool)?.next().ok_or("the queue is empty")??.path();
            }
            fs::remove_file(path)?;
        }
        Ok(File::open(&spool)?.sync_all()?)
    })?;
    Ok([step_count as f64 / time])
}

/// The MiB in use by `df` of the mount, and by `du` of the image.
fn space((daemon, image): &mut (Daemon, &Path)) -> Result<[f64; 2]> {
    let space = rustix::fs::statvfs(daemon.path("."))?;
    let bytes = [(space.f_blocks - space.f_bfree) * space.f_frsize, fs::metadata(image)?.blocks() * 512];
    Ok(bytes.map(|bytes| bytes as f64 / MIB as f64))
}

pub(crate) fn measure(run: &Run, load: Load) -> Result<Option<Daemon>> {
    let (step_count, name) = (run.scaled(1_000_000, 1000), format!("{load:?}").to_lowercase());
    let aged =
        run.images.kept(&format!("{name}-{step_count}"), IMAGE_MIB * MIB, |builder| age(builder, load, step_count))?;
    if run.build_only {
        return Ok(None);
    }
    let fresh = run.images.fresh(&name, IMAGE_MIB * MIB, |builder| age(builder, load, 0))?;
    let mut cases = [(run.images.mount(&name, &fresh)?, &*fresh), (run.images.mount(&name, &aged)?, &*aged)];
    let steps_per_round = match load {
        _ if run.shrink >= 100 => 20,
        // The kernel reads hundreds of entries for each look at the directory.
        Load::Queue => STEPS_PER_ROUND / 5,
        Load::Overwrite | Load::Churn => STEPS_PER_ROUND,
    };
    (0..run.rounds(10)).try_for_each(|_| round(&mut cases[1].0, load, steps_per_round).map(drop))?;

    let mut table = Comparison::new(
        &format!("Steady state: {name}"),
        ["fresh".into(), format!("after {} steps", count(step_count))],
    );
    let [rates] = alternate(&mut cases, run.rounds(5), |(daemon, _)| round(daemon, load, steps_per_round))?;
    table.row("Steps (/s)", rates);
    let [used, _] = alternate(&mut cases, 1, space)?;
    table.row("`df` used (MiB)", used);
    let [_, stored] = alternate(&mut cases, 1, |case| case.0.run("sync mnt --reclaim").and_then(|_| space(case)))?;
    table.row("`du` of the image after `sync --reclaim` (MiB)", stored);
    table.print();
    let [_, (daemon, _)] = cases;
    Ok(Some(daemon))
}
