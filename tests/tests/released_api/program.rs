//! The four crates at work together, through the API of release 0.1.0 alone.

use std::ops::ControlFlow;
use std::sync::Arc;

use stratafs_engine::device::{FileDevice, MemoryDevice};
use stratafs_engine::{Engine, Error, FormatOptions, Intent, Object, OpenOptions};
use stratafs_fs::{Caller, Content, Difference, Filesystem, MAIN_BRANCH, MergeOptions, Options, Rule, WriteOptions};

use crate::engine::OwnDevice;
use crate::fs::OwnClock;

#[test]
fn a_dictionary_is_cloned_and_scanned() -> Result<(), Error> {
    let device = Arc::new(MemoryDevice::new(32 << 20));
    Engine::format(device.clone(), &FormatOptions::default())?;
    let engine = Engine::open(device, &OpenOptions::default())?;
    let mut transaction = engine.begin(Intent::Grow { bytes: 0 })?;
    let parent = transaction.create_version();
    transaction.put(parent, b"a", b"1")?;
    let child = transaction.clone_version(parent)?;
    transaction.put(child, b"b", b"2")?;
    transaction.commit()?;

    let view = engine.view(child)?;
    let (mut cursor, mut values) = (view.range(b"a", b"z"), Vec::new());
    while let Some((_, value)) = cursor.next()? {
        values.extend_from_slice(value);
    }
    assert_eq!(values, b"12");
    // Through a reference too, `next` is the cursor's own method and not an iterator's.
    let borrowed = &mut view.prefix(b"b");
    assert_eq!(borrowed.next()?, Some((&b"b"[..], &b"2"[..])));

    let mut transaction = engine.begin(Intent::Grow { bytes: 1 })?;
    transaction.write(parent, Object(1), 0, b"x")?;
    assert!(matches!(transaction.commit(), Err(Error::Frozen(version)) if version == parent));
    Ok(())
}

/// Nothing that the released API does may enable a feature that keeps this program from opening its image again.
#[test]
fn an_image_is_made_changed_checked_and_opened_again() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let image = directory.path().join("image");
    let mut format = stratafs_mkfs::Options::default();
    format.size_bytes = Some(64 << 20);
    assert_eq!(stratafs_mkfs::create(&image, &format, &|_| ControlFlow::Continue(()))?.size_bytes, 64 << 20);
    let device = Arc::new(OwnDevice(FileDevice::open(&image, false)?));
    let open = || {
        let mut options = Options::default();
        options.clock = Arc::new(OwnClock);
        Filesystem::open(Engine::open(device.clone(), &OpenOptions::default())?, options)
    };

    let fs = open()?;
    let main = fs.version_named(MAIN_BRANCH)?.ok_or("no main branch")?.handle;
    let before = fs.snapshot(main, Some(b"before"))?.handle;
    let side = fs.branch(main, b"side")?.handle;
    let file = fs.make(side.root(), b"notes", Content::File, 0o644, Caller::default())?;
    fs.write(file.node, 0, b"hello", WriteOptions::default())?;
    let added = [Difference::Added(b"notes".to_vec())];
    assert_eq!(fs.merge(side, main, &MergeOptions::default())?.changes, added);
    assert_eq!(fs.diff(before, main)?, added);
    fs.rollback(main, before, Some(b"merged"))?;
    fs.set_retention(main, &[Rule::new(60, 2)])?;
    fs.apply_retention()?;
    fs.delete_version(side)?;
    assert!(fs.dedup(&|_, _| true).is_ok() && fs.scrub(&|_, _| true)?.is_clean());
    assert_eq!(fs.unlink(main.root(), b"notes").unwrap_err().errno(), libc::ENOENT);
    fs.close()?;
    assert!(stratafs_fsck::check(device.clone(), &stratafs_fsck::Options::default())?.is_clean());

    let fs = open()?;
    let merged = fs.version_named(b"merged")?.ok_or("the rollback kept nothing")?;
    assert_eq!(merged.created.seconds, 1_000);
    let file = fs.lookup(merged.handle.root(), b"notes")?.ok_or("the file is gone")?;
    assert_eq!(&fs.read(file.node, 0, 100)?[..], b"hello");
    Ok(())
}
