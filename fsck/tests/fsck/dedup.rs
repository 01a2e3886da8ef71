//! Dedup, with a check of the image after each run.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use stratafs_engine::IndexKind;
use stratafs_fs::records::{FingerprintsRecord, GlobalKey};
use stratafs_fs::{Content, DedupReport};

use crate::image::{Image, garble, noise, on_both_indexes};

const MIB: usize = 1 << 20;

/// Also expects no file to change.
fn dedup(image: &Image) -> DedupReport {
    let before = image.listing();
    let report = image.fs.dedup(&|_, _| true).unwrap();
    assert!(image.listing() == before);
    image.assert_clean();
    report
}

fn used_bytes(image: &Image) -> u64 {
    image.fs.engine().reclaim().unwrap();
    let space = image.fs.engine().space();
    space.total_bytes - space.free_bytes
}

#[test]
fn ten_branches_that_wrote_the_same_data_take_the_space_of_one() {
    on_both_indexes(|index| {
        let (image, data) = (Image::empty(index), noise(1, 4 * MIB));
        let empty_bytes = used_bytes(&image);
        for number in 0..10 {
            image.fs.branch(image.handle("main"), format!("b{number}").as_bytes()).unwrap();
            image.write(&format!("b{number}/package"), &data);
        }
        let attributes = image.fs.attributes(image.node("b7/package")).unwrap();
        let report = dedup(&image);
        assert_eq!((report.shared_bytes, report.freed_bytes, report.held_bytes), (36 << 20, 36 << 20, 0));
        assert!(used_bytes(&image) - empty_bytes <= data.len() as u64 * 12 / 10, "{index}");
        assert_eq!(image.fs.attributes(attributes.node).unwrap(), attributes);
    });
}

#[test]
fn what_a_snapshot_holds_is_reported_and_diff_shows_nothing() {
    on_both_indexes(|index| {
        let (image, data) = (Image::empty(index), noise(1, MIB));
        image.write("main/first", &data);
        image.write("main/shifted", &[&noise(2, 4096), &data[..]].concat());
        image.write("main/repeats", &[5; 10 * 4096]);
        let snapshot = image.fs.snapshot(image.handle("main"), Some(b"before")).unwrap().handle;
        let report = dedup(&image);
        assert_eq!((report.freed_bytes, report.held_bytes), (0, (256 + 9) * 4096));
        assert_eq!(image.fs.diff(snapshot, image.handle("main")).unwrap(), []);
        let before = used_bytes(&image);
        image.fs.delete_version(snapshot).unwrap();
        assert!(before - used_bytes(&image) >= report.held_bytes * 9 / 10);
    });
}

#[test]
fn a_later_run_examines_only_new_data_and_finds_its_old_copies() {
    on_both_indexes(|index| {
        let image = Image::empty(index);
        image.write("main/old", &noise(1, 8 * MIB));
        image.write("main/copy", &noise(1, MIB));
        assert_eq!(dedup(&image).examined_bytes, 9 << 20);
        let image = Image::open(image.close());
        let read_bytes = || image.fs.engine().stats().io.read_bytes;
        let before = read_bytes();
        assert_eq!(image.fs.dedup(&|_, _| true).unwrap(), DedupReport::default());
        assert!(read_bytes() - before < 256 << 10);
        image.write("main/later", &noise(1, 2 * MIB));
        let report = dedup(&image);
        assert_eq!((report.examined_bytes, report.freed_bytes), (2 << 20, 2 << 20));
    });
}

#[test]
fn a_stale_or_damaged_index_costs_only_time() {
    on_both_indexes(|index| {
        let (image, data) = (Image::empty(index), noise(1, 2 * MIB));
        ["main/first", "main/second"].into_iter().for_each(|path| _ = image.write(path, &data));
        dedup(&image);
        image.remove("main/first");
        image.write("main/third", &data);
        assert_eq!(dedup(&image).freed_bytes, 2 << 20);

        image.fs.engine().checkpoint().unwrap();
        let globals = image.fs.engine().view(stratafs_engine::Version::GLOBAL).unwrap();
        let record = FingerprintsRecord::decode(&globals.get(&GlobalKey::Fingerprints.encode()).unwrap().unwrap());
        let view = image.fs.engine().view(record.unwrap().version).unwrap();
        garble(&image.device, view.window(stratafs_engine::Object(1), 0).unwrap().location(0).unwrap() / 32 * 4096);
        drop((globals, view));
        assert!(image.check().to_string().contains("index of dedup"));
        (0..3).for_each(|number| {
            _ = image.write(&format!("main/reversed-{number}"), &data.rchunks(4096).collect::<Vec<_>>().concat())
        });
        image.fs.dedup(&|_, _| true).unwrap();
        assert!(used_bytes(&image) < 6 << 20);
        image.assert_clean();
    });
}

#[test]
fn small_files_share_a_block_where_that_saves_space() {
    on_both_indexes(|index| {
        let image = Image::empty(index);
        (0..10).for_each(|number| _ = image.write(&format!("main/many-{number}"), &noise(1, 2000)));
        (0..2).for_each(|number| _ = image.write(&format!("main/few-{number}"), &noise(2, 2000)));
        (0..50).for_each(|number| _ = image.write(&format!("main/tiny-{number}"), b"tiny"));
        assert_eq!(dedup(&image).small_files, 10);
        image.write("main/one-more", &noise(1, 2000));
        assert_eq!(dedup(&image).small_files, 1);
        assert_eq!(image.offset_of("main/one-more", 0), image.offset_of("main/many-3", 0));
    });
}

#[test]
fn copies_that_branches_inherited_are_all_shared_in_one_run() {
    on_both_indexes(|index| {
        let image = Image::empty(index);
        (0..10).for_each(|number| _ = image.write(&format!("main/small-{number}"), &noise(1, 2000)));
        (0..2).for_each(|number| _ = image.write(&format!("main/large-{number}"), &noise(2, MIB)));
        for (origin, name) in [("main", "one"), ("main", "two"), ("two", "three")] {
            image.fs.branch(image.handle(origin), name.as_bytes()).unwrap();
        }
        let report = dedup(&image);
        assert_eq!((report.small_files, report.shared_bytes, report.freed_bytes), (40, 4 << 20, 1 << 20));
        assert_eq!(dedup(&image), DedupReport::default());
    });
}

#[test]
fn a_full_image_is_deduplicated() {
    on_both_indexes(|index| {
        let (image, data) = (Image::empty(index), noise(1, MIB));
        let file = image.make("main/file", Content::File);
        let written =
            (0..).take_while(|&mib| image.fs.write(file, mib << 20, &data, Default::default()).is_ok()).count();
        assert_eq!(dedup(&image).freed_bytes, (written as u64 - 1) << 20);
    });
}

#[test]
fn a_run_that_is_cancelled_or_loses_power_is_finished_by_the_next() {
    on_both_indexes(|index| {
        let image = Image::empty(index);
        for number in 0..4 {
            image.fs.branch(image.handle("main"), format!("b{number}").as_bytes()).unwrap();
            image.write(&format!("b{number}/file"), &noise(1, MIB));
        }
        let (before, calls) = (image.listing(), Cell::new(0));
        let crash_here = |_, _| {
            image.fs.sync().unwrap();
            let crashed = Image::open(Arc::new((*image.device).clone()));
            assert!(crashed.listing() == before);
            dedup(&crashed);
            assert!(used_bytes(&crashed) < 4 << 20);
            calls.replace(calls.get() + 1) < 6
        };
        let first = image.fs.dedup(&crash_here).unwrap();
        assert!(first.cancelled && first.freed_bytes < 3 << 20);
        assert_eq!(first.freed_bytes + dedup(&image).freed_bytes, 3 << 20);
    });
}

#[test]
fn writes_deletes_and_snapshots_beside_it_lose_nothing() {
    let (image, stop) = (Image::empty(IndexKind::Stratified), AtomicBool::new(false));
    image.fs.branch(image.handle("main"), b"other").unwrap();
    let files = ["main/a", "main/b", "other/a", "other/b"].map(|path| image.write(path, &[0; 64 * 4096]));
    std::thread::scope(|scope| {
        let runs = scope.spawn(|| {
            let mut shared_bytes = 0;
            while !stop.load(Ordering::Relaxed) || shared_bytes == 0 {
                shared_bytes += image.fs.dedup(&|_, _| true).unwrap().shared_bytes;
                assert!(image.fs.scrub(&|_, _| true).unwrap().is_clean());
            }
        });
        let writer = scope.spawn(|| {
            let (mut random, mut model) = (fastrand::Rng::with_seed(1), [(); 4].map(|()| vec![0; 64 * 4096]));
            for step in 0..1500 {
                let (file, offset, block) = (random.usize(..4), random.usize(..64) * 4096, [random.u8(..3); 4096]);
                image.fs.write(files[file], offset as u64, &block, Default::default()).unwrap();
                model[file][offset..][..4096].copy_from_slice(&block);
                assert!(*image.fs.read(files[file], 0, MIB).unwrap() == model[file], "step {step}");
                if step % 50 == 0 {
                    let clone = image.fs.branch(files[file].handle(), b"passing").unwrap();
                    image.fs.delete_version(clone.handle).unwrap();
                }
            }
        });
        let outcome = writer.join();
        stop.store(true, Ordering::Relaxed);
        runs.join().unwrap();
        outcome.unwrap();
    });
    image.assert_clean();
}
