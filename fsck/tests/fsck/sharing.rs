//! An image too large to check every version in full: shared metadata is examined once, and faults are still found.

use std::sync::Arc;

use stratafs_engine::IndexKind;
use stratafs_fs::records::{Key, NameEntry};
use stratafs_fs::{Content, Rename, SetAttributes};
use stratafs_fsck::{Options, check};

use crate::image::{Image, noise, on_both_indexes};

const FILES: u64 = 2000;

/// Sixty snapshots, with every kind of change before the first ten.
fn large(index: IndexKind) -> Image {
    let image = Image::sample(index);
    (0..FILES).for_each(|number| _ = image.write(&format!("main/a/{number}"), &noise(number, 200)));
    for number in 0..60 {
        if number < 10 {
            let directory = image.make(&format!("main/directory-{number}"), Content::Directory);
            let name = number.to_string();
            image.fs.rename(image.node("main/a"), name.as_bytes(), directory, b"moved", Rename::Replace).unwrap();
            image.remove(&format!("main/a/{}", number + 100));
            image.fs.write(image.node("main/large"), number * 50_000, &[1; 9000], Default::default()).unwrap();
            let mut attributes = SetAttributes::default();
            attributes.size = Some(number);
            image.fs.set_attributes(image.node(&format!("main/a/{}", number + 200)), &attributes).unwrap();
        }
        image.fs.snapshot(image.handle("main"), Some(format!("s{number}").as_bytes())).unwrap();
    }
    image
}

#[test]
fn what_versions_share_is_examined_once_and_faults_in_the_rest_are_found_with_any_memory() {
    on_both_indexes(|index| {
        let image = large(index);
        let report = image.check();
        assert!(report.is_clean() && (FILES..FILES + 150).contains(&report.inodes), "{report}");
        let sound = image.close();

        let plants: [fn(&Image); 6] = [
            |image| image.alter("main/a/500", |inode| inode.links = 2),
            |image| image.alter("main/a", |inode| inode.size -= 1),
            |image| image.alter("main/a", |inode| inode.next_cookie -= 1),
            |image| image.alter("main/large", |inode| inode.allocated_bytes += 4096),
            |image| {
                image.write("main/a/fresh", b"");
                image.set(image.inode("main/a"), Key::Name { directory: image.inode("main/a"), name: b"fresh" }, None);
            },
            |image| {
                let directory = image.inode("main/a");
                let entry = NameEntry::decode(&image.get(Key::Name { directory, name: b"600" })).unwrap();
                let key = Key::List { directory, cookie: entry.cookie };
                let listed = image.get(key);
                image.remove("main/a/600");
                image.set(directory, key, Some(&listed));
            },
        ];
        for plant in plants {
            let image = Image::open(Arc::new((*sound).clone()));
            plant(&image);
            let (device, mut tight) = (image.close(), Options::default());
            tight.memory_bytes = Some(0);
            let report = check(device.clone(), &Options::default()).unwrap();
            assert!(
                !report.is_clean() && report.problems.iter().all(|found| found.to_string().starts_with("main: ")),
                "{report}"
            );
            assert_eq!(check(device, &tight).unwrap().problems, report.problems);
        }
    });
}

#[test]
fn an_exhaustive_check_finds_what_the_change_log_hides() {
    let image = large(IndexKind::Stratified);
    let key = Key::Inode(image.inode("main/a/500")).encode();
    image.tamper(|transaction, version| transaction.delete(version, &key).unwrap());
    let (device, mut options) = (image.close(), Options::default());
    options.exhaustive = true;
    assert!(check(device, &options).unwrap().to_string().contains("change log leaves out"));
}
