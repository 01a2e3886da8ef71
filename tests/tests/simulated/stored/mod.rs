//! Images and streams that a release wrote, and that every later one must still use. `tests/images/README.md` says
//! what they hold.
//!
//! The checks know the stored files and their listings, and nothing of how they were made, so [`scenes`] may change.

mod headers;
mod listing;
mod scenes;
mod stage;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, fs};

use stratafs_engine::{BLOCK_BYTES, IndexKind};
use stratafs_fs::{Caller, Content, Difference, Filesystem, Handle, Kind, NodeId, VersionKind};
use stratafs_tests::device::{Disk, SimDevice};
use stratafs_tests::model::{self, Model, Name};
use stratafs_tests::sim::{Setup, expect_none, fsck, observe, observe_tree, versions, with_data};

use listing::UNREADABLE;

on_both_indexes!(
    released_images_hold_what_they_held_and_take_changes,
    released_streams_can_be_received,
    a_released_image_takes_a_stream_that_builds_on_its_snapshot,
    a_released_image_merges_from_the_state_that_it_last_merged,
    a_released_index_of_dedup_finds_old_data,
);

/// The images that are stored in need of repair.
const BROKEN: [&str; 2] = ["lost", "repairing"];

fn images_directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("images")
}

/// A directory of images, streams and listings that were written together.
struct Set(PathBuf);

impl Set {
    /// All but the set of images with a header, which has checks of its own.
    fn released() -> Vec<Self> {
        let paths = fs::read_dir(images_directory()).unwrap().map(|entry| entry.unwrap().path());
        let sets: Vec<_> = paths.filter(|path| path.is_dir() && !path.ends_with(headers::SET)).map(Self).collect();
        assert!(!sets.is_empty());
        sets
    }

    fn image_names(&self, index: IndexKind) -> Vec<String> {
        let suffix = format!(".{index}.img.zst");
        let files = fs::read_dir(&self.0).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let names: Vec<_> = files.filter_map(|file| file.strip_suffix(&suffix).map(String::from)).collect();
        assert!(!names.is_empty());
        names
    }

    fn unpack(&self, file: &str) -> Vec<u8> {
        zstd::decode_all(fs::File::open(self.0.join(format!("{file}.zst"))).unwrap()).unwrap()
    }

    fn device(&self, name: &str, index: IndexKind) -> Arc<SimDevice> {
        let bytes = self.unpack(&format!("{name}.{index}.img"));
        let mut disk = Disk::new(bytes.len() as u64);
        let blocks = (0..).zip(bytes.as_chunks().0).filter(|(_, block)| **block != [0; BLOCK_BYTES]);
        blocks.for_each(|(number, block)| disk.put(number, Arc::new(*block)));
        SimDevice::new(disk)
    }

    fn receive(&self, name: &str, filesystem: &Filesystem) {
        let snapshot = filesystem.receive(&mut &self.unpack(&format!("{name}.stream"))[..]).unwrap();
        self.expect_listing(name, &listing::of_snapshot(filesystem, &snapshot));
    }

    fn listing(&self, name: &str) -> String {
        fs::read_to_string(self.0.join(format!("{name}.txt"))).unwrap()
    }

    fn expect_listing(&self, name: &str, found: &str) {
        let expected = self.listing(name);
        let first_difference = found.lines().zip(expected.lines()).find(|(found, expected)| found != expected);
        assert!(found == expected, "not as in {name}.txt: {first_difference:#?}");
    }

    /// Returns the image, recovered and sound.
    fn check_image(&self, name: &str, index: IndexKind) -> Arc<SimDevice> {
        println!("{name} of {}", self.0.display());
        let device = self.device(name, index);
        self.expect_listing(name, &listing::of_image(&Setup::plain(index).open_read_only(device.clone()).unwrap()));
        let report = stratafs_fsck::check(device.clone(), &with_data()).unwrap();
        assert_eq!(report.is_clean(), !BROKEN.contains(&name), "{report}");
        if !report.is_clean() {
            stratafs_fsck::repair(device.clone(), &with_data()).unwrap();
        }
        change(&device, index, |filesystem| {
            let (found, before) = (listing::of_image(filesystem), self.listing(name));
            if before.contains(UNREADABLE) {
                let mut intact = before.lines().filter(|line| line.starts_with("  ./") && !line.ends_with(UNREADABLE));
                assert!(!found.contains(UNREADABLE) && intact.all(|line| found.contains(line)), "repaired:\n{found}");
            } else {
                self.expect_listing(name, &found);
            }
        });
        device
    }
}

/// Opens an image for `work`, after which it must be sound.
fn change(device: &Arc<SimDevice>, index: IndexKind, work: impl FnOnce(&Filesystem)) {
    let filesystem = Setup::plain(index).open(device.clone(), Arc::default()).unwrap();
    work(&filesystem);
    filesystem.close().unwrap();
    fsck(device.clone()).unwrap();
}

fn handle(filesystem: &Filesystem, name: &str) -> Handle {
    filesystem.version_named(name.as_bytes()).unwrap().unwrap().handle
}

fn released_images_hold_what_they_held_and_take_changes(index: IndexKind) {
    for set in Set::released() {
        for name in set.image_names(index) {
            let device = set.check_image(&name, index);
            change(&device, index, |filesystem| {
                let model = observe(filesystem).unwrap();
                expect_true_diffs(filesystem, &model);
                rewrite_branches(filesystem, model);
            });
            change(&device, index, delete_all_but_main);
        }
    }
}

fn expect_true_diffs(filesystem: &Filesystem, model: &Model) {
    for (&old, &new) in model.versions.keys().zip(model.versions.keys().skip(1)) {
        assert_eq!(filesystem.diff(old, new).unwrap(), model::diff(model.tree(old), model.tree(new)));
    }
}

/// Writes into every file of every branch, which must change nothing else.
fn rewrite_branches(filesystem: &Filesystem, mut model: Model) {
    let branches = model.versions.iter_mut().filter(|(_, version)| version.kind == VersionKind::Branch);
    for (&branch, version) in branches {
        let tree = version.tree.clone();
        for (&inode, _) in tree.0.iter().filter(|(_, node)| node.kind == Kind::File) {
            filesystem.write(NodeId::new(branch, inode), 10, b"later", Default::default()).unwrap();
            let node = version.tree.edit(inode);
            node.contents.write(10, b"later");
            node.xattrs.remove(&Name::new("security.capability"));
            (node.mtime, node.ctime) = (filesystem.now(), filesystem.now());
        }
    }
    filesystem.engine().reclaim().unwrap();
    expect_none(observe(filesystem).unwrap().mismatch(&model)).unwrap();
}

fn delete_all_but_main(filesystem: &Filesystem) {
    let main = handle(filesystem, "main");
    filesystem.make(main.root(), b"later", Content::File, 0o644, Caller::default()).unwrap();
    let tree = observe_tree(filesystem, main).unwrap();
    for version in versions(filesystem).unwrap().into_iter().filter(|version| version.handle != main) {
        filesystem.update_settings(version.handle, |settings| settings.protected = false).unwrap();
        filesystem.delete_version(version.handle).unwrap();
    }
    filesystem.engine().reclaim().unwrap();
    expect_none(observe_tree(filesystem, main).unwrap().mismatch(&tree)).unwrap();
}

fn released_streams_can_be_received(index: IndexKind) {
    for set in Set::released() {
        change(&SimDevice::new(Setup::plain(index).format().unwrap()), index, |filesystem| {
            set.receive("full", filesystem);
            set.receive("incremental", filesystem);
        });
    }
}

fn a_released_image_takes_a_stream_that_builds_on_its_snapshot(index: IndexKind) {
    for set in Set::released() {
        change(&set.device("versions", index), index, |filesystem| set.receive("incremental", filesystem));
    }
}

/// From the fork, both sides would have changed the file.
fn a_released_image_merges_from_the_state_that_it_last_merged(index: IndexKind) {
    for set in Set::released() {
        change(&set.device("versions", index), index, |filesystem| {
            let merge = filesystem.merge(handle(filesystem, "side"), handle(filesystem, "main"), &Default::default());
            let merge = merge.unwrap();
            assert!(merge.conflicts.is_empty(), "{:?}", merge.conflicts);
            assert_eq!(merge.changes, [Difference::Modified(b"merged".to_vec())]);
        });
    }
}

fn a_released_index_of_dedup_finds_old_data(index: IndexKind) {
    const LENGTH: usize = 4 * BLOCK_BYTES;
    for set in Set::released() {
        change(&set.device("versions", index), index, |filesystem| {
            let root = handle(filesystem, "main").root();
            // Nearly all the data that the index has not seen is this snapshot's.
            filesystem.delete_version(handle(filesystem, "sent")).unwrap();
            filesystem.engine().reclaim().unwrap();
            let old = filesystem.lookup(root, b"indexed").unwrap().unwrap().node;
            let new = filesystem.make(root, b"later", Content::File, 0o644, Caller::default()).unwrap().node;
            let bytes = filesystem.read(old, 0, LENGTH).unwrap().to_vec();
            filesystem.write(new, 0, &bytes, Default::default()).unwrap();
            let report = filesystem.dedup(&|_, _| true).unwrap();
            assert!(report.shared_bytes >= LENGTH as u64, "{report:?}");
            assert!(report.examined_bytes < 4 * LENGTH as u64, "the index was made anew: {report:?}");
        });
    }
}

/// With `STRATAFS_NEW_SET=NAME`, this adds `tests/images/NAME`. It never replaces a set.
#[test]
fn a_new_set_can_be_written() {
    let temporary = tempfile::tempdir().unwrap();
    let set = match env::var_os("STRATAFS_NEW_SET") {
        Some(name) => Set(images_directory().join(name)),
        None => Set(temporary.path().join("set")),
    };
    fs::create_dir(&set.0).unwrap();
    scenes::write_all(&set.0);
    for &index in IndexKind::ALL {
        set.image_names(index).iter().for_each(|name| drop(set.check_image(name, index)));
    }
}
