//! Contents, holes and shared blocks.

use libc::*;
use stratafs_fs::*;

use crate::image::*;

const TIB: u64 = 1 << 40;

#[test]
fn a_file_behaves_as_a_vector_of_bytes() {
    on_both(|image| {
        let (main, mut random) = (image.main(), fastrand::Rng::with_seed(7));
        let nodes = ["a", "b"].map(|name| main.put(name, ""));
        let mut models = [Vec::new(), Vec::new()];
        for step in 0..1500 {
            let mut pick = || [1, 4096][random.usize(..2)] * random.u64(..70) + [0, 0, 4000][random.usize(..3)];
            let (offset, length, other_offset) = (pick(), pick() + 1, pick());
            let (which, operation) = (random.usize(..2), random.u8(..6));
            let (name, node, size) = (["a", "b"][which], nodes[which], models[which].len() as u64);
            let mut bytes = vec![0; length as usize];
            match operation {
                0 => {
                    bytes = noise(step, length);
                    main.write(name, offset, &bytes);
                }
                1 => {
                    main.set(name, |set| set.size = Some(offset));
                    models[which].resize(offset as usize, 0);
                    bytes.clear();
                }
                2 => {
                    image.allocate(node, offset, length, Allocate::Punch).unwrap();
                    bytes.truncate(size.saturating_sub(offset) as usize);
                }
                3 => image.allocate(node, offset, length, Allocate::Zero { keep_size: false }).unwrap(),
                4 => {
                    image.allocate(node, offset, length, Allocate::Reserve { keep_size: true }).unwrap();
                    bytes.clear();
                }
                _ => {
                    bytes =
                        models[1 - which].iter().skip(other_offset as usize).take(length as usize).copied().collect();
                    let copied = image.copy_range(nodes[1 - which], other_offset, node, offset, length).unwrap();
                    assert_eq!(copied, bytes.len() as u64);
                }
            }
            if !bytes.is_empty() {
                models[which].resize((size as usize).max(offset as usize + bytes.len()), 0);
                models[which][offset as usize..][..bytes.len()].copy_from_slice(&bytes);
            }
            assert!(main.get(name) == models[which], "step {step}, operation {operation}");
        }
        assert_eq!(["a", "b"].map(|name| main.set(name, |set| set.size = Some(0)).blocks), [0, 0]);
    });
}

#[test]
fn holes_are_found_and_take_no_blocks() {
    on_both(|image| {
        let main = image.main();
        let file = main.put("f", noise(1, 5000));
        main.write("f", 9 * TIB + 5, b"far");
        image.allocate(file, MIB, 8192, Allocate::Reserve { keep_size: true }).unwrap();
        assert_eq!(main.set("f", |set| set.size = Some(10 * TIB)).blocks, 5 * 8);
        assert_eq!(
            [0, 100, 8192, 9 * TIB].map(|at| image.seek_hole(file, at).unwrap()),
            [8192, 8192, 8192, 9 * TIB + 4096]
        );
        assert_eq!([100, 8192].map(|at| image.seek_data(file, at).unwrap()), [100, 9 * TIB]);
        assert_eq!([errno(image.seek_data(file, 9 * TIB + 4096)), errno(image.seek_hole(file, 10 * TIB))], [ENXIO; 2]);
    });
}

#[test]
fn a_file_reaches_the_largest_offset_and_no_further() {
    on_both(|image| {
        let main = image.main();
        let (file, copy) = (main.put("f", ""), main.put("copy", ""));
        main.write("f", MAX_FILE_BYTES - 3, b"end");
        assert_eq!(errno(image.write(file, MAX_FILE_BYTES, b"x", WriteOptions::default())), EFBIG);
        assert_eq!(image.copy_range(file, 0, copy, 0, u64::MAX).unwrap(), MAX_FILE_BYTES);
        assert_eq!(image.copy_range(file, 1, copy, 0, u64::MAX).unwrap(), MAX_FILE_BYTES - 1);
        assert_eq!(&*image.read(copy, MAX_FILE_BYTES - 4, 9).unwrap(), b"endd");
        assert_eq!(main.set("f", |set| set.size = Some(1)).blocks, 0);
    });
}

#[test]
fn a_large_truncation_leaves_no_old_bytes_to_show_again() {
    on_both(|image| {
        let main = image.main();
        let file = main.put("f", "0123456789");
        (1..300).for_each(|n| main.write("f", n * MIB, b"x"));
        assert_eq!(main.set("f", |set| set.size = Some(4)).blocks, 8);
        main.set("f", |set| set.size = Some(TIB));
        assert_eq!(&*image.read(file, 0, 6).unwrap(), b"0123\0\0");
        assert_eq!(errno(image.seek_data(file, 4096)), ENXIO);
    });
}

#[test]
fn blocks_reserved_past_the_end_go_with_the_file() {
    on_both(|image| {
        let (main, empty) = (image.main(), image.used_mib());
        image.allocate(main.put("f", ""), TIB, 20 * MIB, Allocate::Reserve { keep_size: true }).unwrap();
        assert_eq!((main.stat("f").size, main.stat("f").blocks), (0, 20 * MIB / 512));
        main.run("rm f");
        assert!(image.used_mib() <= empty + 1);
    });
}

#[test]
fn a_copy_out_of_a_snapshot_takes_no_space_and_outlives_it() {
    on_both(|image| {
        let (main, bytes) = (image.main(), noise(2, 20 * MIB + 77));
        main.put("f", &bytes);
        let (snapshot, used) = (main.snapshot("s"), image.used_mib());
        let copy = main.run("rm f").put("copy", "");
        assert_eq!(image.copy_range(snapshot.node("f"), 10, copy, 4106, u64::MAX).unwrap(), bytes.len() as u64 - 10);
        assert!(image.used_mib() <= used + 1);
        image.delete_version(snapshot.handle).unwrap();
        image.engine().reclaim().unwrap();
        main.put("other", noise(3, 20 * MIB));
        assert!(main.get("copy")[4106..] == bytes[10..]);
        assert_eq!(errno(image.copy_range(copy, 0, copy, 100, 101)), EINVAL);
    });
}

fn fill(image: &Image, file: NodeId) {
    let mut offset = 0;
    for length in [MIB, 4096] {
        while image.write(file, offset, &noise(offset, length), WriteOptions::default()).is_ok() {
            offset += length;
        }
    }
    assert_eq!(errno(image.write(file, offset, &noise(0, 4096), WriteOptions::default())), ENOSPC);
}

#[test]
fn a_full_image_can_be_emptied() {
    on_both(|image| {
        let main = image.main().run("put small 1");
        let snapshot = main.snapshot("s");
        fill(image, main.put("big", ""));
        image.delete_version(snapshot.handle).unwrap();
        main.run("rm small").set("big", |set| set.size = Some(10 * MIB + 1));
        main.put("next", noise(1, 10 * MIB));
    });
}

#[test]
fn preallocated_blocks_can_be_written_on_a_full_image() {
    on_both(|image| {
        let (main, bytes) = (image.main(), noise(1, 24 * MIB));
        image.allocate(main.put("f", ""), 0, 24 * MIB, Allocate::Reserve { keep_size: false }).unwrap();
        fill(image, main.put("big", ""));
        main.write("f", 0, &bytes);
        assert!(main.get("f") == bytes);
    });
}

#[test]
fn writing_preallocated_blocks_that_a_snapshot_holds_leaves_room_to_remove_files() {
    on_both(|image| {
        let main = image.main().run("put small 1");
        let file = main.put("f", "");
        image.allocate(file, 0, 24 * MIB, Allocate::Reserve { keep_size: false }).unwrap();
        main.snapshot("s");
        fill(image, main.put("big", ""));
        fill(image, file);
        main.run("rm small; rm big");
    });
}
