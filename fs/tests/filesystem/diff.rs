//! Differences between versions, and the history of a file.

use stratafs_fs::*;

use crate::image::*;

fn diff(image: &Image, old: Tree<'_>, new: Tree<'_>) -> String {
    image.diff(old.handle, new.handle).unwrap().iter().map(line).collect::<Vec<_>>().join(", ")
}

#[test]
fn each_kind_of_change_has_its_line() {
    on_both(|image| {
        let old = image.main().run("mkdir d; put d/f 1; put d/g 1; put a 1; put b 1; ln b c").snapshot("old");
        let cases = [
            ("put x 1; rm x; chmod a 755; touch d", ""),
            ("put a 2; chmod d 700; xattr d/f user.k v; touch d/g", "M a, M d, M d/f, M d/g"),
            ("mkdir n; put n/f 1; rm d/f; rm d/g; rmdir d", "D d, D d/f, D d/g, A n, A n/f"),
            ("mv d e", "R d e"),
            ("mv d e; put e/f 2; save e/g 2", "R d e, M e/f, M e/g"),
            ("mv a z; put z 2", "R a z, M z"),
            ("save a 2", "M a"),
            ("mv a a~; put a 2", "R a a~, M a"),
            ("put b 2; ln b e", "M b, M c, A e"),
            ("rm c", "D c"),
            ("mkdir e; mv d/f e/f; rm d/g; mv e d", "M d, D d/g"),
        ];
        for (number, (script, expected)) in cases.into_iter().enumerate() {
            assert_eq!(diff(image, old, old.branch(&number.to_string()).run(script)), expected, "{script}");
        }
        assert_eq!(diff(image, image.version("3"), image.version("5")), "R a z, R e d, M z");
    });
}

#[test]
fn bytes_count_and_where_they_are_stored_does_not() {
    on_both(|image| {
        let (main, bytes) = (image.main(), noise(1, 3 * MIB));
        let file = main.put("f", &bytes);
        main.set("f", |set| set.size = Some(4 * MIB));
        let old = main.snapshot("old");
        let write = |offset, bytes: &[u8]| {
            image.write(file, offset, bytes, with(|options: &mut WriteOptions| options.delayed = true)).unwrap();
            diff(image, old, main)
        };
        assert_eq!([write(0, &bytes), write(3 * MIB, &[0; 5000]), write(2 * MIB, b"other")], ["", "", "M f"]);
    });
}

#[test]
fn the_log_follows_a_file_through_renames_and_saves() {
    on_both(|image| {
        let main = image.main();
        image.make_unnamed(main.root(), 0, ROOT).unwrap();
        let steps = ["", "put a 1", "put other 1", "put a 2", "mkdir d; mv a d/b", "mv d e", "save e/b 3", "rm e/b"];
        steps.iter().enumerate().for_each(|(number, script)| _ = main.run(script).snapshot(&number.to_string()));
        let show = |entry: LogEntry| format!("{}: {}", Escaped(&entry.snapshot.name), line(&entry.change));
        let log: Vec<_> = image.log(main.handle, b"e/b").unwrap().into_iter().map(show).collect();
        assert_eq!(log, ["1: A a", "3: M a", "4: R a d/b", "6: M e/b", "7: D e/b"]);
        assert_eq!(errno(image.log(main.handle, b"never")), libc::ENOENT);
    });
}

#[test]
fn the_log_of_a_directory_has_the_changes_beneath_it() {
    on_both(|image| {
        let main = image.main();
        let steps = ["mkdir d; put d/a 1; put dd 1", "put dd 2", "put d/a 2; mv dd d/b", "mv d e", "mv e/a a; rm e/b"];
        steps.iter().enumerate().for_each(|(number, script)| _ = main.run(script).snapshot(&number.to_string()));
        let show = |entry: LogEntry| format!("{}: {}", Escaped(&entry.snapshot.name), line(&entry.change));
        let log: Vec<_> = image.log_tree(main.handle, b"e").unwrap().into_iter().map(show).collect();
        assert_eq!(log, ["0: A d", "0: A d/a", "2: M d/a", "2: R dd d/b", "3: R d e", "4: R e/a a", "4: D e/b"]);
        assert_eq!(image.log(main.handle, b"e").unwrap().len(), 2);
    });
}

#[test]
fn the_log_of_a_large_file_sees_a_write_that_left_its_times_alone() {
    on_both(|image| {
        let main = image.main();
        let file = main.put("f", noise(1, 3 * MIB));
        main.snapshot("0");
        main.run("put other 1").snapshot("1");
        image.write(file, 2 * MIB, b"x", with(|options: &mut WriteOptions| options.delayed = true)).unwrap();
        main.snapshot("2");
        let names = image.log(main.handle, b"f").unwrap().into_iter().map(|entry| entry.snapshot.name);
        assert_eq!(names.collect::<Vec<_>>(), [b"0", b"2"]);
    });
}

#[test]
fn a_diff_of_hundreds_of_files_pairs_old_and_new_inodes_that_are_far_apart() {
    on_both(|image| {
        let each = |step: fn(u32) -> String| (100..400).map(step).collect::<Vec<_>>();
        let old = image.main().run(&each(|n| format!("put {n} old")).join("; ")).snapshot("old");
        let new = image.main().run(&each(|n| format!("save {n} new")).join("; "));
        assert_eq!(diff(image, old, new), each(|n| format!("M {n}")).join(", "));
    });
}
