//! A fresh image against an aged one.
//!
//! Ageing is 4 KiB writes at random places of one file, ten times the image's size in all, under rotating snapshots.
//! The file and what the snapshots hold fill the image to about 80%.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::Write;

use crate::daemon::{Daemon, seconds};
use crate::images::{Builder, MIB, PAGE};
use crate::report::{Comparison, alternate};
use crate::{Result, Run};

const FILE_PERCENT: u64 = 73;
/// Each is taken after writes of a hundredth of the image's size.
const SNAPSHOTS_KEPT: usize = 5;
/// What a round writes: half of what is free.
const WRITE_PERCENT: u64 = 10;

fn age(builder: &mut Builder, image_mib: u64, snapshot_count: u64) -> Result {
    let file_mib = image_mib * FILE_PERCENT / 100;
    let file = builder.dense_file("data", file_mib)?;
    let mut snapshots = VecDeque::new();
    for _ in 0..snapshot_count {
        snapshots.push_back(builder.fs.snapshot(builder.main, None)?.handle);
        if snapshots.len() > SNAPSHOTS_KEPT {
            snapshots.pop_front().map(|oldest| builder.fs.delete_version(oldest)).transpose()?;
        }
        (0..image_mib * MIB / 100 / PAGE.len() as u64).try_for_each(|_| builder.overwrite_page(file, file_mib))?;
    }
    Ok(())
}

/// MiB a second, for 1 MiB writes and an `fsync`. Afterwards the space is free again, and given back to the host.
fn write(daemon: &mut Daemon, size_mib: u64) -> Result<[f64; 2]> {
    let (path, bytes) = (daemon.path("sequential"), vec![0x3c; MIB as usize]);
    let mut file = File::create(&path)?;
    let time = seconds(|| {
        (0..size_mib).try_for_each(|_| file.write_all(&bytes))?;
        Ok(file.sync_all()?)
    })?;
    file.set_len(0)?;
    fs::remove_file(path)?;
    daemon.run("sync mnt --reclaim")?;
    let space = rustix::fs::statvfs(daemon.path("."))?;
    Ok([size_mib as f64 / time, 100.0 - 100.0 * space.f_bfree as f64 / space.f_blocks as f64])
}

pub(crate) fn measure(run: &Run) -> Result<Option<Daemon>> {
    let (image_mib, snapshot_count) = (run.scaled(1024, 128), if run.shrink >= 100 { 10 } else { 1000 });
    let name = format!("aged-{image_mib}M-{snapshot_count}");
    let aged = run.images.kept(&name, image_mib * MIB, |builder| age(builder, image_mib, snapshot_count))?;
    if run.build_only {
        return Ok(None);
    }
    let fresh = run.images.fresh("aged", image_mib * MIB, |_| Ok(()))?;
    let mut cases = [run.images.mount("aged", &fresh)?, run.images.mount("aged", &aged)?];

    let written = format!("after {}× its size", snapshot_count as f64 / 100.0);
    let mut table = Comparison::new(&format!("An image of {image_mib} MiB"), ["fresh".into(), written]);
    let [rates, used] = alternate(&mut cases, run.rounds(5), |daemon| write(daemon, image_mib * WRITE_PERCENT / 100))?;
    table.row("Sequential writes, then `fsync` (MiB/s)", rates);
    table.row("Used (%)", used);
    table.print();
    let [_, aged] = cases;
    Ok(Some(aged))
}
