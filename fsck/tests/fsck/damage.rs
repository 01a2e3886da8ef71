//! Blocks that no longer hold what was written: what scrub says, and what repair makes of them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use stratafs_engine::IndexKind;
use stratafs_engine::device::{AlignedBuf, Device, MemoryDevice};
use stratafs_fs::Content;

use crate::image::{Image, Listing, differences, garble, noise, on_both_indexes, repair, with_data};
use crate::preen::refused;
use crate::salvage::LARGE_SALVAGED;

/// A copy of a device, on which every write fails after some have been made.
pub struct Limited {
    pub inner: Arc<MemoryDevice>,
    writes_left: AtomicI64,
}

impl Limited {
    pub fn new(device: &MemoryDevice, writes: i64) -> Self {
        Self { inner: Arc::new(device.clone()), writes_left: writes.into() }
    }
}

impl Device for Limited {
    fn size_bytes(&self) -> u64 {
        self.inner.size_bytes()
    }

    fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        self.inner.read(requests)
    }

    fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()> {
        if self.writes_left.fetch_sub(1, Ordering::Relaxed) > 0 {
            self.inner.write(requests)
        } else {
            Err(io::Error::other("cut"))
        }
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        self.inner.discard(offset, length_bytes)
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        self.inner.grow(size_bytes)
    }

    fn backend(&self) -> String {
        self.inner.backend()
    }
}

/// `large` is damaged in `main` and `old`, and whole in `fixed`, which has overwritten that block.
pub fn with_damaged_data(index: IndexKind) -> (Image, Listing) {
    let image = Image::sample(index);
    image.fs.branch(image.handle("old"), b"fixed").unwrap();
    image.fs.write(image.node("fixed/large"), 40 * 4096, &[7; 4096], Default::default()).unwrap();
    image.fs.engine().checkpoint().unwrap();
    let listing = image.listing();
    garble(&image.device, image.offset_of("main/large", 40));
    (image, listing)
}

#[test]
fn scrub_names_a_damaged_file_with_the_versions_that_hold_it() {
    on_both_indexes(|index| {
        let report = Image::sample(index).fs.scrub(&|_, _| true).unwrap();
        assert!(report.is_clean() && report.checked_bytes == (74 + 3) * 4096, "{report:?}");
        let (image, _) = with_damaged_data(index);
        let report = image.fs.scrub(&|_, _| true).unwrap();
        assert!(!report.is_clean());
        assert_eq!(report.to_string().lines().next(), Some("damaged: large (in main, old)"));
        assert_eq!(report.damaged.len(), 1);
    });
}

#[test]
fn scrub_reports_damage_in_a_version_that_has_no_name() {
    on_both_indexes(|index| {
        let (image, _) = with_damaged_data(index);
        assert_eq!(image.fs.scrub(&|_, _| true).unwrap().problems, [""; 0]);
        image.tamper(|transaction, version| _ = transaction.clone_version(version).unwrap());
        let problems = image.fs.scrub(&|_, _| true).unwrap().problems;
        assert!(matches!(&problems[..], [problem] if problem.ends_with("scrub again")), "{problems:?}");
    });
}

#[test]
fn scrub_restores_a_lost_superblock() {
    on_both_indexes(|index| {
        let image = Image::sample(index);
        image.fs.engine().checkpoint().unwrap();
        garble(&image.device, 0);
        assert!(!image.check().is_clean());
        let report = image.fs.scrub(&|_, _| true).unwrap();
        assert!(report.is_clean() && report.healed.len() == 1, "{report}");
        image.assert_clean();
    });
}

#[test]
fn a_repair_that_is_cut_at_any_write_can_be_run_again() {
    on_both_indexes(|index| {
        let (image, before) = with_damaged_data(index);
        image.alter("main/a", |inode| inode.size += 1);
        image.tamper(|transaction, version| transaction.delete(version, b"i\x01\x09\x01\x01\x01twin").unwrap());
        let damaged = image.close();
        garble(&damaged, 0);
        for writes in 0.. {
            let device = Arc::new(Limited::new(&damaged, writes));
            let finished = stratafs_fsck::repair(device.clone(), &with_data()).is_ok();
            repair(&device.inner);
            assert_eq!(differences(&before, &Image::open(device.inner.clone()).listing()), LARGE_SALVAGED);
            if finished {
                assert!(writes > 10);
                break;
            }
        }
    });
}

#[test]
fn a_log_that_lost_synced_changes_is_cut_there() {
    on_both_indexes(|index| {
        let image = Image::sample(index);
        image.fs.engine().checkpoint().unwrap();
        let (before, written) = (image.listing(), image.device.written_offsets());
        image.make("main/first", Content::Fifo);
        image.fs.sync().unwrap();
        let mut log = image.device.written_offsets();
        log.retain(|offset| !written.contains(offset));
        for name in ["main/second", "main/third"] {
            image.make(name, Content::Fifo);
            image.fs.sync().unwrap();
        }
        let device = Arc::new((*image.device).clone());
        log.into_iter().for_each(|offset| garble(&device, offset));
        let would_lose = refused(&device, &with_data()).would_lose;
        let report = repair(&device);
        assert_eq!(report.lost, would_lose);
        assert!(matches!(&report.lost[..], [line] if line.contains("log")), "{report}");
        assert!(Image::open(device).listing() == before);
    });
}

/// Runs of blocks, since the stratified index heals any single one.
#[test]
fn whatever_blocks_are_lost_repair_lists_every_file_that_it_could_not_save() {
    on_both_indexes(|index| {
        let image = Image::sample(index);
        for number in 0..150 {
            image.write(&format!("main/a/b/file-{number:03}"), &noise(number, 600));
            if number == 100 {
                image.fs.snapshot(image.handle("main"), Some(b"middle")).unwrap();
            }
        }
        image.fs.engine().reclaim().unwrap();
        let (before, data) = (image.listing(), image.offset_of("main/large", 0)..image.offset_of("main/large", 70));
        let sound = image.close();
        let offsets: Vec<_> = sound.written_offsets().into_iter().filter(|offset| !data.contains(offset)).collect();
        let mut lossy = 0;
        for run in offsets.chunks(2) {
            let device = Arc::new((*sound).clone());
            run.iter().for_each(|&offset| garble(&device, offset));
            let lost = repair(&device).lost;
            lossy += usize::from(!lost.is_empty());
            let after = Image::open(device).listing();
            for (path, contents) in &before {
                assert!(after.get(path).is_none_or(|found| found == contents), "{index}, {run:?}: {path} has changed");
                let (version, rest) = path.split_once('/').unwrap_or((path, ""));
                let is_listed = |line: &String| {
                    let (what, versions) = line.split_once(" (in ").unwrap_or((line, version));
                    versions.contains(version)
                        && (what.contains("the name of")
                            || what.split(": ").next().is_some_and(|gone| gone == "." || rest.starts_with(gone)))
                };
                assert!(
                    after.contains_key(path) || lost.iter().any(is_listed),
                    "{index}, {run:?}: {path} is not in {lost:?}"
                );
            }
        }
        assert!(lossy >= 5, "{index}: {lossy} lost something");
    });
}

pub fn garble_blocks_with(device: &MemoryDevice, marker: &[u8]) {
    let holds_marker = |offset: &u64| {
        let mut block = AlignedBuf::zeroed(1);
        device.read(&mut [(*offset, &mut block)]).unwrap();
        block.windows(marker.len()).any(|bytes| bytes == marker)
    };
    device.written_offsets().into_iter().filter(holds_marker).for_each(|offset| garble(device, offset));
}

#[test]
fn losing_the_node_with_every_name_and_version_record_loses_no_file_wherever_the_repair_is_cut() {
    let image = Image::sample(IndexKind::Cow);
    let name = "a name that is in no other node";
    image.fs.branch(image.handle("old"), name.as_bytes()).unwrap();
    image.write(&format!("{name}/own"), &noise(5, 20_000));
    let mut expected = Listing::new();
    for (path, contents) in image.listing() {
        let version = path.split('/').next().unwrap();
        expected.insert(path.replacen(version, &format!("recovered-{}", image.version(version)), 1), contents);
    }
    let device = image.close();
    garble_blocks_with(&device, name.as_bytes());
    for writes in 0.. {
        let cut = Arc::new(Limited::new(&device, writes));
        if stratafs_fsck::repair(cut.clone(), &with_data()).is_ok() {
            break;
        }
        repair(&cut.inner);
        assert_eq!(differences(&expected, &Image::open(cut.inner.clone()).listing()), [""; 0], "{writes} writes");
    }
    let lost = repair(&device).lost;
    assert!(lost.len() == 3 && lost.iter().all(|line| line.starts_with("the name of a version")), "{lost:?}");
    assert_eq!(differences(&expected, &Image::open(device).listing()), [""; 0]);
}

#[test]
fn scrub_names_the_files_whose_records_the_index_has_lost() {
    let image = Image::sample(IndexKind::Cow);
    (0..40).for_each(|number| _ = image.write(&format!("main/file-{number}"), &noise(number + 80, 3000)));
    let device = image.close();
    garble_blocks_with(&device, &noise(99, 3000)[..64]);
    let report = Image::open(device).fs.scrub(&|_, _| true).unwrap();
    assert!(report.damaged.iter().any(|file| file.path == b"file-19" && file.versions == [b"main"]), "{report}");
    assert!(report.damaged.len() <= 4 && !report.problems.is_empty(), "{report}");
}
