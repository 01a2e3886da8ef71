//! `preen` repairs only what costs nothing, and no repair completes an image whose mkfs did not finish.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{Engine, FormatOptions, IndexKind};
use stratafs_fs::{Caller, Content, Filesystem};
use stratafs_fsck::{Options, Report};

use crate::damage::{Limited, garble_blocks_with, with_damaged_data};
use crate::image::{Image, garble, noise, on_both_indexes, open_engine, repair, with_data};

/// Runs `preen` on a device that fails every write, and expects it to leave the damage.
pub fn refused(device: &MemoryDevice, options: &Options) -> Report {
    let report = stratafs_fsck::preen(Arc::new(Limited::new(device, 0)), options).unwrap();
    assert!(!report.is_clean() && report.remaining == report.problems && report.lost.is_empty(), "{report}");
    assert!(report.to_string().lines().last().unwrap().starts_with("damaged"), "{report}");
    report
}

#[test]
fn damaged_data_is_left_for_a_full_repair() {
    on_both_indexes(|index| {
        let device = with_damaged_data(index).0.close();
        assert_eq!(refused(&device, &with_data()).would_lose, ["the damaged blocks of files"]);
    });
}

#[test]
fn a_lost_superblock_is_restored_without_touching_damaged_data() {
    on_both_indexes(|index| {
        let device = with_damaged_data(index).0.close();
        garble(&device, 0);
        let report = stratafs_fsck::preen(device.clone(), &Options::default()).unwrap();
        assert!(report.remaining.is_empty() && report.lost.is_empty(), "{report}");
        let after = stratafs_fsck::check(device.clone(), &Options::default()).unwrap();
        assert!(after.is_clean() && after.notes.is_empty(), "{after}");
        let image = Image::open(device);
        assert!(image.fs.read(image.node("main/large"), 40 * 4096, 1).is_err());
    });
}

#[test]
fn data_that_fails_after_the_trial_is_not_given_up() {
    on_both_indexes(|index| {
        let image = Image::sample(index);
        image.alter("main/a", |inode| inode.size += 1);
        let offset = image.offset_of("main/large", 40);
        let device = image.close();
        // On a device that refuses writes, the last report of progress is the last of the trial.
        let (mut options, calls) = (with_data(), Arc::new(AtomicI64::new(0)));
        let counter = calls.clone();
        options.on_progress(move |_| _ = counter.fetch_add(1, Ordering::Relaxed));
        stratafs_fsck::preen(Arc::new(Limited::new(&device, 0)), &options).unwrap_err();
        let failing = device.clone();
        options.on_progress(move |_| {
            if calls.fetch_sub(1, Ordering::Relaxed) == 1 {
                garble(&failing, offset);
            }
        });
        let report = stratafs_fsck::preen(device.clone(), &options).unwrap();
        assert!(report.lost.is_empty() && report.would_lose == ["the damaged blocks of files"], "{report}");
        let image = Image::open(device);
        assert!(image.fs.read(image.node("main/large"), 0, 4096).is_ok());
    });
}

#[test]
fn whatever_blocks_are_lost_it_restores_everything_or_writes_nothing() {
    let (mut repaired, mut left) = (0, 0);
    for &index in IndexKind::ALL {
        let image = Image::sample(index);
        (0..30).for_each(|number| _ = image.write(&format!("main/a/file-{number}"), &noise(number, 600)));
        let (before, data) = (image.listing(), image.offset_of("main/large", 1)..image.offset_of("main/large", 70));
        let sound = image.close();
        let offsets: Vec<_> = sound.written_offsets().into_iter().filter(|offset| !data.contains(offset)).collect();
        for run in offsets.chunks(2) {
            let device = Arc::new((*sound).clone());
            run.iter().for_each(|&offset| garble(&device, offset));
            let damaged = (*device).clone();
            if stratafs_fsck::preen(device.clone(), &with_data()).unwrap().remaining.is_empty() {
                assert!(Image::open(device).listing() == before, "{index}, {run:?}");
                repaired += 1;
            } else {
                assert!(!refused(&damaged, &with_data()).would_lose.is_empty(), "{index}, {run:?}");
                left += 1;
            }
        }
    }
    assert!(repaired >= 5 && left >= 5, "{repaired} repaired, {left} left");
}

#[test]
fn no_repair_completes_an_image_whose_mkfs_did_not_finish() {
    on_both_indexes(|index| {
        let (device, mut format) = (Arc::new(MemoryDevice::new(64 << 20)), FormatOptions::default());
        format.index = index;
        Engine::format(device.clone(), &format).unwrap();
        let fs = Filesystem::create_unsealed(open_engine(&device), Caller::default(), Default::default()).unwrap();
        let image = Image { device, fs };
        image.write("main/half", &noise(1, 9000));
        let device = image.close();
        for run in [stratafs_fsck::check, stratafs_fsck::preen, stratafs_fsck::repair] {
            let report = run(Arc::new(Limited::new(&device, 0)), &with_data()).unwrap();
            assert!(report.mkfs_unfinished && report.to_string().starts_with("problem: mkfs did not"), "{report}");
            assert!(report.to_string().lines().last().unwrap().starts_with("damaged"), "{report}");
        }
    });
}

#[test]
fn a_format_key_that_the_index_lost_is_restored_wherever_the_repair_is_cut() {
    let image = Image::empty(IndexKind::Cow);
    image.make("main/fifo", Content::Fifo);
    let uuid = image.fs.version(image.handle("main")).unwrap().uuid;
    let damaged = image.close();
    garble_blocks_with(&damaged, uuid.as_bytes());
    let problems = stratafs_fsck::check(damaged.clone(), &with_data()).unwrap().to_string();
    assert!(problems.contains("mark of the format is lost"), "{problems}");
    for writes in 0.. {
        let device = Arc::new(Limited::new(&damaged, writes));
        let finished = stratafs_fsck::repair(device.clone(), &with_data()).is_ok();
        repair(&device.inner);
        assert!(Image::open(device.inner.clone()).listing().contains_key("recovered-1/fifo"), "{writes} writes");
        if finished {
            break;
        }
    }
}
