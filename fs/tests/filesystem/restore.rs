//! `restore`: which inodes, times and blocks the files end up with.

use stratafs_fs::*;

use crate::image::*;

fn restore(image: &Image, source: Tree<'_>, paths: &[(&str, &str)], keep_times: bool) -> Result<()> {
    let paths: Vec<_> = paths.iter().map(|(from, to)| (from.as_bytes(), to.as_bytes())).collect();
    let options = with(|options: &mut RestoreOptions| options.keep_times = keep_times);
    image.restore(source.handle, image.main().handle, &paths, &options)
}

#[test]
fn with_its_times_a_restored_directory_leaves_diff_nothing_to_show() {
    on_both(|image| {
        let main =
            image.main().run("mkdir d; mkdir d/sub; put d/sub/a 1; put d/b 2; put d/c 3; symlink d/l b; put o 4");
        let before = main.snapshot("before");
        main.run("mv d/sub d/moved; save d/b 5; rm d/c; mkdir d/c; put d/c/x 6; rm d/l; chmod d 700; put o 7");
        restore(image, before, &[("d", "d")], true).unwrap();
        assert_eq!(image.diff(before.handle, main.handle).unwrap().iter().map(line).collect::<Vec<_>>(), ["M o"]);
        assert_eq!(main.show(), "d/ d/b=2 d/c=3 d/l->b d/sub/ d/sub/a=1 o=7");
    });
}

#[test]
fn only_a_path_whose_bytes_change_gets_the_present_time() {
    on_both(|image| {
        let main = image.main().run("put edited 1; put deleted 2; put same 3; put undone 4; put a 5; put b 6");
        let before = main.snapshot("before");
        main.run("put edited x; rm deleted; put undone x; put undone 4; mv a t; mv b a; mv t b");
        let (untouched, built) = (["same", "undone"].map(|path| main.stat(path)), image.now());
        restore(image, before, &[("", "")], false).unwrap();
        assert_eq!(main.show(), before.show());
        assert_eq!(["same", "undone"].map(|path| main.stat(path)), untouched);
        assert!(["edited", "deleted", "a", "b"].iter().all(|path| main.stat(path).mtime > built));
    });
}

#[test]
fn an_output_that_comes_along_is_older_than_every_source_that_it_was_not_built_from() {
    on_both(|image| {
        let main = image.main().run("put .gitignore *.o; mkdir d; put d/a.c 1; put common.h 1");
        let side = main.branch("side");
        image.wait(10);
        main.run("put common.h 2");
        image.wait(10);
        side.run("put d/a.c 2; put d/a.o built");
        let before = image.now();
        restore(image, side, &[("d", "d")], false).unwrap();
        assert!(main.stat("d/a.c").mtime > before);
        assert!(main.stat("d/a.o").mtime < main.stat("common.h").mtime);

        main.run("rm d/a.o");
        restore(image, side, &[("", "")], false).unwrap();
        assert_eq!(main.stat("d/a.o").mtime, side.stat("d/a.o").mtime);
        assert!(main.stat("d/a.o").mtime < main.stat("common.h").mtime);
    });
}

#[test]
fn hard_links_come_back_and_a_name_outside_keeps_its_bytes() {
    on_both(|image| {
        let main = image.main().run("mkdir d; put d/a 1; ln d/a d/b; ln d/a outside; put x 2; ln x y");
        let before = main.snapshot("before");
        main.run("put outside new; rm y");
        restore(image, before, &[("d", "d"), ("y", "y"), ("x", "copy")], false).unwrap();
        assert_eq!(main.show(), "copy=2 d/ d/a=1 d/b=1 outside=new x=2 y=2");
        assert_eq!((main.node("d/a"), main.node("x")), (main.node("d/b"), main.node("y")));
        assert_eq!(main.stat("copy").links, 1);
    });
}

#[test]
fn a_sparse_file_comes_back_with_its_holes_and_takes_no_space() {
    on_both(|image| {
        let main = image.main().run("put disk boot");
        main.write("disk", 1 << 40, &noise(1, 20 * MIB));
        let (before, blocks, used_mib) = (main.snapshot("before"), main.stat("disk").blocks, image.used_mib());
        main.write("disk", 1 << 30, &vec![0; 4 * MIB as usize]);
        main.write("disk", (1 << 40) + 5000, b"changed");
        restore(image, before, &[("disk", "disk"), ("disk", "copy")], false).unwrap();
        for path in ["disk", "copy"] {
            assert_eq!(main.stat(path).blocks, blocks);
            assert_eq!(image.seek_data(main.node(path), MIB).unwrap(), 1 << 40);
            assert!(image.read(main.node(path), 1 << 40, usize::MAX).unwrap()[..] == noise(1, 20 * MIB));
        }
        assert!(image.used_mib() <= used_mib + 1);
    });
}

#[test]
fn a_file_that_has_grown_much_comes_back_under_its_old_names() {
    on_both(|image| {
        let main = image.main().run("put renamed 1; put linked 2; ln linked other");
        let before = main.snapshot("before");
        // So many pieces that cutting them off takes several transactions.
        for piece in 1..200 {
            ["renamed", "linked"].iter().for_each(|path| main.write(path, piece * MIB, &noise(piece, 4096)));
        }
        main.run("mv renamed elsewhere");
        restore(image, before, &[("", "")], false).unwrap();
        assert_eq!(main.show(), before.show());
    });
}

#[test]
fn a_restore_gets_the_space_of_a_deleted_version() {
    on_both(|image| {
        let (main, side) = (image.main(), image.main().branch("side"));
        for file in 0..3000 {
            main.put(&format!("{file}"), noise(file, 1000));
        }
        let before = main.snapshot("before");
        (0..3000).for_each(|file| _ = main.run(&format!("rm {file}")));
        let big = side.put("big", "");
        let append = |piece| image.write(big, piece << 16, &noise(piece, 1 << 16), WriteOptions::default()).map(drop);
        assert_eq!(errno((0..).try_for_each(append)), libc::ENOSPC);
        image.delete_version(side.handle).unwrap();
        restore(image, before, &[("", "")], false).unwrap();
        assert_eq!(main.show(), before.show());
    });
}

#[test]
fn missing_parents_are_made_and_a_refusal_changes_nothing() {
    on_both(|image| {
        let main = image.main().run("mkdir a; mkdir a/b; put a/b/f 1; put a/other 2; put g 3");
        let before = main.snapshot("before");
        main.run("rm a/b/f; rm a/other; rmdir a/b; rmdir a; put g 4");
        let refusals = [
            (("missing", "missing"), libc::ENOENT),
            (("a", "no/where"), libc::ENOENT),
            (("a", ".snapshots"), libc::EEXIST),
            (("a", "../a"), libc::EINVAL),
            (("a", "g"), libc::EINVAL),
        ];
        for (bad, refusal) in refusals {
            assert_eq!(errno(restore(image, before, &[("g", "g"), bad], false)), refusal, "{bad:?}");
            assert_eq!(main.show(), "g=4");
        }
        restore(image, before, &[("a/b/f", "a/b/f")], false).unwrap();
        assert_eq!(main.show(), "a/ a/b/ a/b/f=1 g=4");
    });
}
