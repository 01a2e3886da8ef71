//! The stored images that have a header: encrypted, shared, and both. A header is the same on either index.

use std::sync::Arc;
use std::{env, fs};

use stratafs_engine::device::{Guard, Image, ImageError, Passphrase, ProbedImage, Protection};
use stratafs_engine::{Engine, IndexKind, MIN_IMAGE_BYTES};
use stratafs_fs::{Caller, Content, Filesystem};
use stratafs_tests::device::{Disk, SimDevice};
use stratafs_tests::sim::{Setup, fsck};

use super::stage::{format_options, text};
use super::{Set, handle, images_directory, listing};

pub(super) const SET: &str = "headers";
const INDEX: IndexKind = IndexKind::Stratified;
/// Each name, and whether that image is encrypted and shared.
const IMAGES: [(&str, bool, bool); 3] =
    [("encrypted", true, false), ("shared", false, true), ("encrypted-shared", true, true)];
/// It was in slot 0, and has been removed.
const REMOVED: &[u8] = b"removed";
const IN_SLOT_1: &[u8] = b"stored \xff passphrase";

fn probe(device: &Arc<SimDevice>, passphrase: &[u8]) -> Result<ProbedImage, ImageError> {
    let mut probed = ProbedImage::new(device.clone())?;
    if probed.is_encrypted() {
        probed.unlock(&Passphrase::new(passphrase)?)?;
    }
    Ok(probed)
}

fn check(set: &Set, (name, is_encrypted, is_shared): (&str, bool, bool)) {
    let device = set.device(name, INDEX);
    let probed = probe(&device, IN_SLOT_1).unwrap();
    assert_eq!((probed.is_encrypted(), probed.is_shared()), (is_encrypted, is_shared));
    assert_eq!(probed.used_slots(), if is_encrypted { &[1][..] } else { &[] });
    let image = probed.open(Guard::Hold, &|_, _| panic!("the heartbeat does not say that it is free")).unwrap();

    let filesystem = Setup::plain(INDEX).open(image.device(), Arc::default()).unwrap();
    set.expect_listing(name, &listing::of_image(&filesystem));
    filesystem.make(handle(&filesystem, "main").root(), b"later", Content::File, 0o644, Caller::default()).unwrap();
    filesystem.close().unwrap();
    fsck(image.device()).unwrap();
}

#[test]
fn released_images_with_a_header_hold_what_they_held_and_take_changes() {
    let set = &Set(images_directory().join(SET));
    // Side by side, since most of the time goes into waiting for a claim to settle.
    std::thread::scope(|scope| IMAGES.into_iter().for_each(|image| drop(scope.spawn(move || check(set, image)))));
}

/// The last file is only in the log.
fn write(set: &Set, (name, is_encrypted, is_shared): (&str, bool, bool)) {
    let device = SimDevice::new(Disk::new(MIN_IMAGE_BYTES));
    let mut protection = Protection::default();
    protection.passphrase = is_encrypted.then(|| Passphrase::new(REMOVED).unwrap());
    protection.shared = is_shared;
    let image = Image::create(device.clone(), &protection).unwrap();
    Engine::format(image.device(), &format_options(INDEX, 0x4ead)).unwrap();
    let mut options = stratafs_fs::engine_options();
    options.background = false;
    let engine = Engine::open(image.device(), &options).unwrap();
    let filesystem = Filesystem::create(engine, Caller::default(), Default::default()).unwrap();
    let main = handle(&filesystem, "main");
    let add_file = |name: &str| {
        let file = filesystem.make(main.root(), name.as_bytes(), Content::File, 0o644, Caller::default()).unwrap();
        filesystem.write(file.node, 0, &text(name, 9000), Default::default()).unwrap();
    };
    add_file("checkpointed");
    filesystem.snapshot(main, Some(b"before")).unwrap();
    filesystem.engine().checkpoint().unwrap();
    add_file("logged");
    filesystem.sync().unwrap();
    fs::write(set.0.join(format!("{name}.txt")), listing::of_image(&filesystem)).unwrap();
    filesystem.engine().fail("the scene is complete");
    image.close().unwrap();

    if is_encrypted {
        probe(&device, REMOVED).unwrap().add_passphrase(&Passphrase::new(IN_SLOT_1).unwrap(), &|_, _| {}).unwrap();
        probe(&device, REMOVED).unwrap().remove_passphrase(0, &|_, _| {}).unwrap();
    }
    let packed = zstd::encode_all(&device.disk().bytes(0..MIN_IMAGE_BYTES)[..], 12).unwrap();
    fs::write(set.0.join(format!("{name}.{INDEX}.img.zst")), packed).unwrap();
}

/// Adds `tests/images/NAME`, where the name is that in `STRATAFS_NEW_SET`. It never replaces a set.
#[test]
#[ignore = "writes into the repository"]
fn write_a_set_with_headers() {
    let set = Set(images_directory().join(env::var_os("STRATAFS_NEW_SET").unwrap()));
    fs::create_dir(&set.0).unwrap();
    for image in IMAGES {
        write(&set, image);
        check(&set, image);
    }
}
