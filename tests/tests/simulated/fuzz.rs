//! Malformed images whose checksums are right.

use stratafs_engine::{BLOCK_BYTES, IndexKind};
use stratafs_tests::device::{Disk, SimDevice};
use stratafs_tests::sim::seal::{SUPERBLOCKS, Seals};
use stratafs_tests::sim::{Setup, fuzz, within_patience};

on_both_indexes!(no_malformed_image_causes_a_panic_or_a_hang);

fn no_malformed_image_causes_a_panic_or_a_hang(index: IndexKind) {
    within_patience(move || {
        for seed in 0..2 {
            let outcome = fuzz::check(&fuzz::script(index, seed));
            let tally = outcome
                .map_err(|it| it.during(format!("simulate fuzz --replay --index {index} --seed {seed}")))
                .unwrap();
            assert!(
                tally.structures > 4 && tally.malformed > tally.images / 10,
                "decoders were not reached: {tally:?}"
            );
        }
    });
}

/// An empty image in whose superblocks `bytes` stand at `offset`, or else in place of the two lists of features.
fn forged(offset: Option<usize>, bytes: &[u8]) -> Disk {
    const FEATURES_OFFSET: usize = 113;
    let mut disk = Setup::plain(IndexKind::default()).format().unwrap();
    for number in SUPERBLOCKS {
        let offset = number * BLOCK_BYTES as u64 + offset.unwrap_or(FEATURES_OFFSET) as u64;
        Seals::of_superblocks().forge(&mut disk, offset, bytes);
    }
    disk
}

fn refusal(disk: Disk) -> String {
    let device = SimDevice::new(disk);
    let error = Setup::plain(IndexKind::default()).open(device.clone(), Default::default()).err().unwrap();
    assert_eq!(device.position(), 0, "the image was written to");
    error.to_string()
}

#[test]
fn unknown_incompatible_features_are_refused_by_name() {
    let message = refusal(forged(None, b"\x02\x0aencryption\x04raid\x00"));
    assert!(message.contains("encryption, raid"), "{message}");
}

#[test]
fn a_newer_format_is_refused_by_number() {
    let message = refusal(forged(Some(8), &[77]));
    assert!(message.contains("format version 77"), "{message}");
}

#[test]
fn unknown_compatible_features_are_accepted_and_kept() {
    let device = SimDevice::new(forged(None, b"\x00\x01\x05hints"));
    Setup::plain(IndexKind::default()).open(device.clone(), Default::default()).unwrap().close().unwrap();
    assert!(device.position() > 0 && device.disk().block(0).windows(5).any(|bytes| bytes == b"hints"));
}
