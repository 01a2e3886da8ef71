//! A repair keeps the readable part of a damaged file in `lost+found`.

use std::sync::Arc;

use stratafs_engine::Compression;
use stratafs_fs::records::Key;
use stratafs_fs::{Content, WriteOptions};

use crate::damage::{Limited, garble_blocks_with, with_damaged_data};
use crate::image::{Image, differences, garble, noise, on_both_indexes, repair, with_data};

pub const LARGE_SALVAGED: [&str; 6] =
    ["-main/large", "-old/large", "+main/lost+found", "+main/lost+found/#10", "+old/lost+found", "+old/lost+found/#10"];

fn with_zeroed_blocks(mut bytes: Vec<u8>, blocks: &[usize]) -> Vec<u8> {
    blocks.iter().for_each(|&block| bytes.chunks_mut(4096).nth(block).unwrap().fill(0));
    bytes
}

#[test]
fn only_the_damaged_block_is_lost_and_only_in_the_versions_that_see_it() {
    on_both_indexes(|index| {
        let (image, before) = with_damaged_data(index);
        let device = image.close();
        assert!(stratafs_fsck::check(device.clone(), &Default::default()).unwrap().is_clean());
        let lost = ["large: bytes 163840-167935; the rest is in lost+found/#10 (in old, main)"];
        assert_eq!(repair(&device).lost, lost);
        let after = Image::open(device).listing();
        assert_eq!(differences(&before, &after), LARGE_SALVAGED);
        let expected = with_zeroed_blocks(before["main/large"].clone(), &[40]);
        assert!(after["main/lost+found/#10"] == expected && after["old/lost+found/#10"] == expected);
    });
}

#[test]
fn every_name_and_every_damaged_range_is_reported_and_the_size_is_kept() {
    on_both_indexes(|index| {
        let image = Image::sample(index);
        image.fs.link(image.node("main/large"), image.node("main/a"), b"again").unwrap();
        image.fs.engine().checkpoint().unwrap();
        let blocks = [0, 31, 32, 73];
        blocks.iter().for_each(|&block| garble(&image.device, image.offset_of("main/large", block)));
        let device = image.close();
        let what = "bytes 0-4095, 126976-135167, 299008-299999; the rest is in lost+found/#10";
        assert_eq!(
            repair(&device).lost,
            [format!("a/again: {what} (in main)"), format!("large: {what} (in old, main)")]
        );
        let image = Image::open(device);
        assert!(image.listing()["main/lost+found/#10"] == with_zeroed_blocks(noise(3, 300_000), &blocks));
        assert_eq!(image.fs.attributes(image.node("main/lost+found/#10")).unwrap().mode, 0o755);
    });
}

#[test]
fn a_file_that_fills_the_image_is_kept_in_every_snapshot() {
    on_both_indexes(|index| {
        let image = Image::empty(index);
        let (disk, chunk) = (image.make("main/disk", Content::File), noise(1, 1 << 20));
        let write = |number: u64| image.fs.write(disk, number << 20, &chunk, WriteOptions::default());
        (0..40).for_each(|number| _ = write(number).unwrap());
        (0..20).for_each(|number| _ = image.fs.snapshot(image.handle("main"), Some(&[b'a' + number])).unwrap());
        assert_eq!((40..).find_map(|number| write(number).err()).unwrap().to_string(), "no space left in the image");
        let size = image.fs.attributes(disk).unwrap().size;
        image.fs.engine().checkpoint().unwrap();
        garble(&image.device, image.offset_of("main/disk", 5));
        let device = image.close();
        assert_eq!(repair(&device).lost.len(), 1);

        let (image, first) = (Image::open(device), with_zeroed_blocks(chunk.clone(), &[5]));
        for (version, size) in [("a", 40 << 20), ("k", 40 << 20), ("t", 40 << 20), ("main", size)] {
            let kept = image.node(&format!("{version}/lost+found/#2"));
            assert_eq!(image.fs.attributes(kept).unwrap().size, size);
            assert!(image.fs.read(kept, 0, 1 << 20).unwrap()[..] == first[..], "{index}, {version}");
            assert!(image.fs.read(kept, 39 << 20, 1 << 20).unwrap()[..] == chunk[..], "{index}, {version}");
        }
    });
}

#[test]
fn damage_to_compressed_data_costs_at_most_its_window() {
    on_both_indexes(|index| {
        let image = Image::compressed(index, Compression::Zstd);
        let text: Vec<u8> = (0..60_000).flat_map(|number| format!("{number:07}\n").into_bytes()).collect();
        image.write("main/text", &text);
        image.fs.engine().checkpoint().unwrap();
        garble(&image.device, image.offset_of("main/text", 32));
        let device = image.close();
        assert_eq!(repair(&device).lost, ["text: bytes 131072-262143; the rest is in lost+found/#2 (in main)"]);
        let expected = with_zeroed_blocks(text, &Vec::from_iter(32..64));
        assert!(Image::open(device).listing()["main/lost+found/#2"] == expected);
    });
}

#[test]
fn data_outlives_its_inode_record() {
    on_both_indexes(|index| {
        let image = Image::sample(index);
        let [small, large] = ["main/twin", "main/large"].map(|path| image.inode(path));
        let offset = image.offset_of("main/new", 1);
        [small, large, image.inode("main/new")].into_iter().for_each(|id| image.set(id, Key::Inode(id), None));
        let device = image.close();
        garble(&device, offset);
        let lost = repair(&device).lost;
        assert!(lost.contains(&"lost+found/#11: bytes 4096-8191 (in main)".into()) && lost.len() == 5, "{lost:?}");
        let after = Image::open(device).listing();
        let padded = |bytes: Vec<u8>| [&bytes[..], &vec![0; 4096 - bytes.len() % 4096]].concat();
        assert!(after["main/lost+found/#9"] == noise(1, 700));
        assert!(after["main/lost+found/#10"] == padded(noise(3, 300_000)));
        assert!(after["main/lost+found/#11"] == padded(with_zeroed_blocks(noise(4, 9000), &[1])));
    });
}

#[test]
fn a_bad_node_of_the_index_does_not_cost_the_data_of_the_files_in_it() {
    let image = Image::empty(stratafs_engine::IndexKind::Cow);
    let files: Vec<_> = (0..150).map(|number| noise(number, 8192)).collect();
    files.iter().enumerate().for_each(|(number, bytes)| _ = image.write(&format!("main/file-{number:03}"), bytes));
    image.fs.set_xattr(image.node("main/file-075"), b"user.x", b"beside the inode", Default::default()).unwrap();
    let device = image.close();
    garble_blocks_with(&device, b"beside the inode");
    assert!(repair(&device).lost.iter().any(|line| line.contains("its inode was lost; its data is in")));
    let after = Image::open(device).listing();
    assert!(files.iter().all(|bytes| after.values().any(|found| found == bytes)));
}

#[test]
fn an_interrupted_repair_never_shows_zeros_under_the_old_name() {
    on_both_indexes(|index| {
        let damaged = with_damaged_data(index).0.close();
        for writes in 0.. {
            let device = Arc::new(Limited::new(&damaged, writes));
            let finished = stratafs_fsck::repair(device.clone(), &with_data()).is_ok();
            let image = Image::open(Arc::new((*device.inner).clone()));
            for version in ["main", "old"] {
                let file = image.fs.lookup(image.handle(version).root(), b"large").unwrap();
                assert!(file.is_none_or(|file| image.fs.read(file.node, 40 * 4096, 1).is_err()), "{writes} writes");
            }
            if finished {
                break;
            }
        }
    });
}
