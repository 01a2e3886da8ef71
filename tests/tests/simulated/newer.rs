//! Images that a later release might write.

use std::sync::Arc;

use stratafs_engine::{BLOCK_BYTES, IndexKind, Intent, Version};
use stratafs_tests::device::{Disk, SimDevice};
use stratafs_tests::sim::seal::{SUPERBLOCKS, Seals};
use stratafs_tests::sim::{Setup, fsck, with_data};

const VERSION_OFFSET: u64 = 8;
const INDEX_OFFSET: u64 = 108;
/// With an empty label.
const FEATURES_OFFSET: u64 = 113;

fn setup() -> Setup {
    Setup::plain(IndexKind::default())
}

/// An empty image in whose superblocks `bytes` stand at `offset`.
fn forged(offset: u64, bytes: &[u8]) -> Disk {
    let mut disk = setup().format().unwrap();
    for number in SUPERBLOCKS {
        Seals::of_superblocks().forge(&mut disk, number * BLOCK_BYTES as u64 + offset, bytes);
    }
    disk
}

/// Opening for writing must fail, and name the cause.
fn expect_refusal(device: &Arc<SimDevice>, cause: &str) {
    let error = setup().open(device.clone(), Arc::default()).err().unwrap().to_string();
    assert!(error.contains(cause), "{error}");
}

/// Neither a mount nor a repair may use the image, or write to it.
fn expect_untouched(disk: Disk, cause: &str) {
    let device = SimDevice::new(disk);
    expect_refusal(&device, cause);
    let error = stratafs_fsck::repair(device.clone(), &with_data()).unwrap_err().to_string();
    assert!(error.contains(cause), "{error}");
    assert_eq!(device.position(), 0, "the image was written to");
}

#[test]
fn a_newer_format_is_refused_by_number() {
    expect_untouched(forged(VERSION_OFFSET, &[77]), "format version 77");
}

#[test]
fn unknown_incompatible_features_are_refused_by_name() {
    expect_untouched(forged(FEATURES_OFFSET, b"\x02\x0aencryption\x04raid"), "encryption, raid");
}

#[test]
fn a_feature_is_named_before_the_codes_that_it_adds_are_judged() {
    expect_untouched(forged(INDEX_OFFSET, b"\x09\x09\x01\x01\x00\x01\x04trie"), "trie");
}

#[test]
fn an_unknown_feature_that_allows_reading_forbids_writing() {
    let mut disk = forged(FEATURES_OFFSET, b"\x00\x00\x01\x06quotas");
    let device = SimDevice::new(disk.clone());
    assert!(setup().open_read_only(device.clone()).unwrap().version_named(b"main").unwrap().is_some());
    fsck(device.clone()).unwrap();
    expect_refusal(&device, "quotas");
    assert_eq!(device.position(), 0, "the image was written to");
    // This gives a repair something to do.
    disk.flip_bit(SUPERBLOCKS[0], 800);
    expect_untouched(disk, "quotas");
}

#[test]
fn unknown_compatible_features_are_accepted_and_kept_with_their_fields() {
    let extensions = b"\x00\x01\x05hints\x00its fields";
    let device = SimDevice::new(forged(FEATURES_OFFSET, extensions));
    setup().open(device.clone(), Arc::default()).unwrap().close().unwrap();
    assert!(device.position() > 0);
    for number in SUPERBLOCKS {
        assert!(device.disk().block(number)[FEATURES_OFFSET as usize..].starts_with(extensions));
    }
}

#[test]
fn newer_records_of_the_filesystem_are_refused_by_number() {
    let device = SimDevice::new(setup().format().unwrap());
    let filesystem = setup().open(device.clone(), Arc::default()).unwrap();
    let mut transaction = filesystem.engine().begin(Intent::Shrink).unwrap();
    transaction.put(Version::GLOBAL, b"F", &[77]).unwrap();
    transaction.commit().unwrap();
    filesystem.close().unwrap();
    expect_refusal(&device, "format 77");
    let position = device.position();
    let error = stratafs_fsck::repair(device.clone(), &with_data()).unwrap_err().to_string();
    assert!(error.contains("format 77") && device.position() == position, "{error}");
}
