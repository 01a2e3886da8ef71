//! Each test plants one fault in records that pass their checksums. The check must name it, and the repair must change
//! and list exactly what is expected. `preen` must make the same repair if nothing is lost, and otherwise none.

use stratafs_engine::{Object, Touch, Version};
use stratafs_fs::records::{Flags, GlobalKey, Key, ListEntry, NameEntry, ROOT_INODE, encode_number};
use stratafs_fs::{Kind, VersionKind};

use crate::image::{Image, differences, on_both_indexes, repair, with_data};
use crate::preen::refused;

// The numbers that `Image::sample` gives out.
const A: Object = Object(2);
const B: Object = Object(3);
const C: Object = Object(4);
const SMALL: Object = Object(9);
const LARGE: Object = Object(10);

fn case(problem: &str, changes: &[&str], lost: &[&str], plant: impl Fn(&Image)) {
    on_both_indexes(|index| {
        let image = Image::sample(index);
        assert_eq!(
            ["a", "a/b", "a/b/c", "twin", "large"].map(|path| image.inode(&format!("main/{path}"))),
            [A, B, C, SMALL, LARGE]
        );
        let before = image.listing();
        plant(&image);
        let device = image.close();
        if lost.is_empty() {
            let copy = std::sync::Arc::new((*device).clone());
            assert!(stratafs_fsck::preen(copy.clone(), &with_data()).unwrap().remaining.is_empty(), "{index}");
            assert_eq!(differences(&before, &Image::open(copy).listing()), changes, "{index}");
        } else {
            assert_eq!(refused(&device, &with_data()).would_lose, lost, "{index}");
        }
        let report = repair(&device);
        assert!(report.problems.iter().any(|found| found.to_string().contains(problem)), "{index}: {report}");
        assert_eq!(report.lost, lost, "{index}");
        assert_eq!(differences(&before, &Image::open(device).listing()), changes, "{index}");
    });
}

fn harmless(problem: &str, plant: impl Fn(&Image)) {
    case(problem, &[], &[], plant);
}

/// Removes all three records of a link.
fn cut(image: &Image, directory: Object, name: &[u8]) {
    let NameEntry { inode, cookie, .. } = NameEntry::decode(&image.get(Key::Name { directory, name })).unwrap();
    for key in
        [Key::Name { directory, name }, Key::List { directory, cookie }, Key::Link { inode, parent: directory, name }]
    {
        image.set(inode, key, None);
    }
}

fn add_directory_link(image: &Image, directory: Object, name: &[u8], inode: Object) {
    let (kind, cookie) = (Kind::Directory, 77);
    image.set(inode, Key::Name { directory, name }, Some(&NameEntry { inode, kind, cookie }.encode()));
    image.set(inode, Key::List { directory, cookie }, Some(&ListEntry { inode, kind, name }.encode()));
    image.set(inode, Key::Link { inode, parent: directory, name }, Some(&[]));
}

fn set_global(image: &Image, key: GlobalKey<'_>, value: Option<&[u8]>) {
    image.tamper(|transaction, _| match value {
        Some(value) => transaction.put(Version::GLOBAL, &key.encode(), value).unwrap(),
        None => transaction.delete(Version::GLOBAL, &key.encode()).unwrap(),
    });
}

#[test]
fn a_sound_image_is_clean_and_a_repair_does_not_write_to_it() {
    on_both_indexes(|index| {
        let image = Image::sample(index);
        // An orphan is no fault while its branch has it on record.
        image.fs.unlink(image.node("main"), b"new").unwrap();
        image.assert_clean();
        let device = image.close();
        let device = std::sync::Arc::new(crate::damage::Limited::new(&device, 0));
        assert!(stratafs_fsck::repair(device, &Default::default()).unwrap().is_clean());
    });
}

#[test]
fn wrong_counts_and_flags_are_corrected() {
    harmless("main: twin: it has 2 names, and a link count of 1", |image| {
        image.alter("main/twin", |inode| inode.links = 1)
    });
    harmless("a link count of 0", |image| image.alter("main/large", |inode| inode.links = 0));
    harmless("main: a: its link count does not match", |image| image.alter("main/a", |inode| inode.links += 1));
    harmless("its count of entries", |image| image.alter("main/a", |inode| inode.size += 1));
    harmless("never given out", |image| image.alter("main/a", |inode| inode.next_cookie = 3));
    harmless("as its parent", |image| image.alter("main/a/b", |inode| inode.parent = ROOT_INODE));
    harmless("bytes allocated", |image| image.alter("main/large", |inode| inode.allocated_bytes = 4096));
    harmless("its size of 2", |image| image.alter("main/a/link", |inode| inode.size = 2));
    harmless("miscounted", |image| image.alter("main/twin", |inode| inode.xattr_bytes = 1));
    harmless("its flags", |image| image.alter("main/twin", |inode| inode.flags.set(Flags::ACCESS_ACL, true)));
    harmless("nothing will finish", |image| {
        image.alter("main/large", |inode| inode.flags.set(Flags::TRUNCATING, true))
    });
}

#[test]
fn a_size_that_hides_data_is_raised_to_cover_it() {
    case("its size of 5", &["-main/large", "+main/large"], &[], |image| {
        image.alter("main/large", |inode| inode.size = 5)
    });
}

#[test]
fn any_one_record_of_a_link_brings_back_the_others() {
    let name = b"large";
    for kept in 0..3 {
        for lose_both in [false, true] {
            harmless("disagree", |image| {
                let cookie = NameEntry::decode(&image.get(Key::Name { directory: ROOT_INODE, name })).unwrap().cookie;
                let keys = [
                    Key::Name { directory: ROOT_INODE, name },
                    Key::List { directory: ROOT_INODE, cookie },
                    Key::Link { inode: LARGE, parent: ROOT_INODE, name },
                ];
                (1..=1 + usize::from(lose_both)).for_each(|step| image.set(LARGE, keys[(kept + step) % 3], None));
            });
        }
    }
}

#[test]
fn a_file_without_a_name_moves_to_lost_and_found() {
    let changes = ["-main/large", "+main/lost+found", "+main/lost+found/#10"];
    case("it has 0 names", &changes, &["the name of lost+found/#10 (in main)"], |image| {
        cut(image, ROOT_INODE, b"large")
    });
}

#[test]
fn directories_inside_themselves_move_to_lost_and_found() {
    let changes = [
        "-main/a/b",
        "-main/a/b/c",
        "-main/a/b/c/deep",
        "+main/lost+found",
        "+main/lost+found/#3",
        "+main/lost+found/#3/c",
        "+main/lost+found/#3/c/deep",
    ];
    case("inside itself", &changes, &["the name of lost+found/#3 (in main)"], |image| {
        image.alter("main/a/b", |inode| inode.parent = C);
        cut(image, A, b"b");
        add_directory_link(image, C, b"loop", B);
    });
}

#[test]
fn a_directory_loses_its_second_name() {
    harmless("a directory with 2 names", |image| add_directory_link(image, ROOT_INODE, b"again", C));
}

#[test]
fn an_entry_with_a_reserved_name_is_removed() {
    harmless("reserved name", |image| {
        image.alter("main", |inode| inode.next_cookie = 100);
        add_directory_link(image, ROOT_INODE, b".snapshots", C);
    });
}

#[test]
fn a_file_whose_inode_is_lost_is_listed_under_each_name() {
    let lost = [
        "a/small: its inode was lost; its data is in lost+found/#9 (in main)",
        "twin: its inode was lost; its data is in lost+found/#9 (in main)",
    ];
    let changes = ["-main/a/small", "-main/twin", "+main/lost+found", "+main/lost+found/#9"];
    case("missing or malformed", &changes, &lost, |image| image.set(SMALL, Key::Inode(SMALL), Some(b"?")));
    let lost = ["a/link: its inode was lost (in main)"];
    case("without a target", &["-main/a/link"], &lost, |image| {
        let link = image.inode("main/a/link");
        image.set(link, Key::Target(link), None);
    });
}

#[test]
fn a_directory_whose_inode_is_lost_keeps_its_entries() {
    for (id, path, problem) in [(B, "a/b", "missing or malformed"), (ROOT_INODE, ".", "the root is missing")] {
        let lost = format!("{path}: the owner, mode and times of the directory (in main)");
        case(problem, &[], &[&lost], |image| image.set(id, Key::Inode(id), None));
    }
}

#[test]
fn a_file_that_lacks_part_of_its_data_leaves_its_place() {
    let changes = ["-main/large", "+main/lost+found", "+main/lost+found/#10"];
    let lost = ["large: part of its data; the rest is in lost+found/#10 (in main)"];
    case("bytes allocated", &changes, &lost, |image| {
        image.tamper(|transaction, version| _ = transaction.punch(version, LARGE, 0..1 << 17).unwrap());
    });
}

#[test]
fn an_incomplete_extended_attribute_is_removed() {
    case("extended attributes", &[], &["twin: some extended attributes (in main)"], |image| {
        image.set(SMALL, Key::Xattr { inode: SMALL, name: b"user.long", chunk: 1 }, None);
    });
}

#[test]
fn stray_keys_and_data_are_removed() {
    harmless("malformed", |image| image.tamper(|transaction, version| transaction.put(version, b"zzz", b"").unwrap()));
    harmless("not a regular file", |image| {
        image.tamper(|transaction, version| _ = transaction.write(version, A, 0, &[1; 5000]).unwrap());
    });
    case("no inode record", &[], &["<inode 5000000>: it had no name, and its inode was lost (in main)"], |image| {
        image.tamper(|transaction, version| _ = transaction.write(version, Object(5_000_000), 0, &[1; 5000]).unwrap());
    });
}

#[test]
fn an_orphan_that_nothing_will_remove_is_removed() {
    case("nothing will finish", &["-main/large"], &[], |image| {
        image.fs.unlink(image.node("main"), b"large").unwrap();
        set_global(image, GlobalKey::OrphanList(image.handle("main"), LARGE), None);
    });
}

#[test]
fn a_fault_that_a_snapshot_has_frozen_is_repaired_in_every_version() {
    on_both_indexes(|index| {
        let image = Image::sample(index);
        image.alter("main/large", |inode| inode.links = 3);
        let frozen = image.fs.snapshot(image.handle("main"), Some(b"frozen")).unwrap();
        let (before, old) = (image.listing(), image.fs.version(image.handle("old")).unwrap());
        let device = image.close();
        assert_eq!(repair(&device).problems.len(), 2);
        let image = Image::open(device);
        assert!(image.listing() == before);
        assert_eq!(image.fs.attributes(image.node("frozen/large")).unwrap().links, 1);
        assert_ne!(image.fs.version(frozen.handle).unwrap().uuid, frozen.uuid);
        assert_eq!(image.fs.version(old.handle).unwrap(), old);
    });
}

#[test]
fn a_change_that_is_not_on_record_is_noticed() {
    harmless("leaves out object 10", |image| {
        let mut record = image.get(Key::Inode(LARGE));
        record[0] ^= 1;
        image.tamper(|transaction, version| transaction.put(version, &Key::Inode(LARGE).encode(), &record).unwrap());
    });
}

#[test]
fn global_keys_are_made_to_follow_from_the_records_of_the_versions() {
    harmless("leads to \"old\"", |image| set_global(image, GlobalKey::Name(b"old"), None));
    harmless("mark of the format", |image| set_global(image, GlobalKey::Format, None));
    harmless("never given out", |image| set_global(image, GlobalKey::InodeLease, Some(&encode_number(4))));
    harmless("stray", |image| set_global(image, GlobalKey::OrphanList(image.handle("main"), LARGE), Some(&[])));
    harmless("stray", |image| set_global(image, GlobalKey::Hidden(image.version("main")), Some(&[])));
    harmless("stray", |image| set_global(image, GlobalKey::Retention(image.handle("old")), Some(&[])));
    case("malformed", &[], &["the retention rules of \"main\""], |image| {
        set_global(image, GlobalKey::Retention(image.handle("main")), Some(&[0xff; 3]));
    });
    harmless("stray", |image| set_global(image, GlobalKey::Settings(stratafs_fs::Handle(999)), Some(&[4])));
    case("malformed", &[], &["the settings of \"main\""], |image| {
        set_global(image, GlobalKey::Settings(image.handle("main")), Some(&[0xff]));
    });
    harmless("1 pins", |image| image.tamper(|transaction, _| transaction.pin(image.version("old"))));
    harmless("has no name", |image| image.tamper(|transaction, _| _ = transaction.create_version()));
    harmless("is frozen", |image| {
        image.tamper(|transaction, version| {
            let child = transaction.clone_version(version).unwrap();
            transaction.touch(child, A, Touch::Changed);
            transaction.put(Version::GLOBAL, &GlobalKey::Hidden(child).encode(), &[]).unwrap();
        });
    });
}

#[test]
fn a_version_whose_record_is_lost_gets_a_new_name() {
    on_both_indexes(|index| {
        let image = Image::sample(index);
        set_global(&image, GlobalKey::Named(VersionKind::Snapshot, image.handle("old")), None);
        let device = image.close();
        let lost = ["the name of a version, which is now \"recovered-1\"", "the version named \"old\""];
        assert_eq!(repair(&device).lost, lost);
        assert_eq!(Image::open(device).listing()["recovered-1/a/b/c/deep"], b"deep");
    });
}

#[test]
fn a_name_whose_version_is_gone_is_removed() {
    on_both_indexes(|index| {
        let image = Image::sample(index);
        image.tamper(|transaction, _| transaction.retire(image.version("old")));
        assert_eq!(repair(&image.close()).lost, ["the version named \"old\""]);
    });
}
