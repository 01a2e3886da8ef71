//! The mtimes that a merge gives, which decide what a build tool does next.

use crate::image::*;
use crate::merge::{merge, outcome};

#[test]
fn every_path_that_gets_other_bytes_looks_newer_than_what_the_target_built() {
    let cases = [
        ("put d/f 1", "d/f"),
        ("save d/f 1", "d/f"),
        ("put d/n 1", "d/n"),
        ("mv e/f d/f", "d/f"),
        ("mv d old; mv e d", "d/f"),
    ];
    on_both(|image| {
        image.main().run("mkdir d; mkdir e; put d/f 0; put e/f 1; put same 0");
        for (number, (script, path)) in cases.into_iter().enumerate() {
            let source = image.main().branch(&format!("s{number}")).run(script);
            let [target, keeping] =
                ["t", "k"].map(|side| image.main().branch(&format!("{side}{number}")).run("put out 0"));
            outcome(image, source, target, "");
            assert!(target.stat(path).mtime > target.stat("out").mtime, "{script}");
            assert_eq!(target.stat("same").mtime, source.stat("same").mtime);
            outcome(image, source, keeping, "keep-times");
            assert_eq!(keeping.stat(path).mtime, source.stat(path).mtime, "{script}");
        }
    });
}

#[test]
fn outputs_that_come_along_look_older_than_the_sources_of_both_sides() {
    on_both(|image| {
        let main = image.main().run("put .gitignore *.o; mkdir lib; put lib/.gitignore !kept.o; put a.c 0; put b.c 0");
        let work = main.branch("work");
        main.run("put b.c 2");
        image.wait(10);
        work.run("put a.c 1; put a.o 1; put b.o 0; mkdir __pycache__; put __pycache__/m 1; put lib/kept.o 1");
        outcome(image, work, main, "");
        let mtime = |path| main.stat(path).mtime;
        for output in ["a.o", "b.o", "__pycache__/m"] {
            assert!(mtime(output) < mtime("b.c") && mtime(output) < mtime("a.c"), "{output}");
        }
        assert_eq!(mtime("lib/kept.o"), mtime("a.c"));
    });
}

#[test]
fn outputs_keep_their_times_if_the_target_edited_nothing() {
    on_both(|image| {
        let main = image.main().run("put .gitignore *.o");
        let work = main.branch("work").run("put a.o 1");
        outcome(image, work, main, "");
        assert_eq!(main.stat("a.o").mtime, work.stat("a.o").mtime);
    });
}

#[test]
fn merging_back_does_not_bring_the_times_that_the_merge_gave() {
    on_both(|image| {
        let (main, work) = (image.main().run("put a 0"), image.main().branch("work").run("put a 1; put n 1"));
        outcome(image, work, main, "");
        assert_eq!(merge(image, main, work, None).changes, []);
    });
}
