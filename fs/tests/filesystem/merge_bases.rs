//! Merges whose base comes from earlier merges.

use stratafs_fs::Escaped;

use crate::image::*;
use crate::merge::{merge, merged};

/// Merges a branch `fix` that adds `y` into `main` and into `feat`, which both have `f` and `g` from before.
fn criss_cross(image: &Image, fix_is_newer: bool) -> [Tree<'_>; 3] {
    let (main, fix) = (image.main(), image.main().branch("fix").run("put y 1"));
    let source = if fix_is_newer { fix } else { fix.snapshot("state") };
    let feat = main.run("put f 1; put g 1").branch("feat");
    for target in [feat, main] {
        assert_eq!(merged(image, source, target), "f=1 g=1 y=1");
    }
    [main, feat, fix]
}

fn conflicts(image: &Image, source: Tree<'_>, target: Tree<'_>) -> Vec<String> {
    let conflicts = merge(image, source, target, None).conflicts;
    conflicts.iter().map(|conflict| Escaped(&conflict.path).to_string()).collect()
}

#[test]
fn of_two_bases_each_file_has_the_one_that_changed_it() {
    let cases = [
        ("rm f", "rm g", Some("y=1")),
        ("rm y", "put g 2", Some("f=1 g=2")),
        ("save y 2; put f 3", "mv g h", Some("f=3 h=1 y=2")),
        ("put n 1", "rm y; save f 2", Some("f=2 g=1 n=1")),
        ("rm y; rm f", "put y 2; put f 2", None),
        ("rm y; rm f", "save y 2; save f 2", None),
    ];
    for (fix_is_newer, (in_feat, in_main, expected)) in cases.into_iter().flat_map(|it| [(true, it), (false, it)]) {
        on_both(|image| {
            let [main, feat, _] = criss_cross(image, fix_is_newer);
            let (feat, main) = (feat.run(in_feat), main.run(in_main));
            match expected {
                Some(expected) => assert_eq!(merged(image, feat, main), expected),
                None => assert_eq!(conflicts(image, feat, main), ["f", "y"]),
            }
        });
    }
}

#[test]
fn files_that_a_lost_base_may_have_changed_are_conflicts() {
    on_both(|image| {
        let [main, feat, fix] = criss_cross(image, true);
        image.delete_version(fix.handle).unwrap();
        feat.run("rm y; put n 1; put f 2");
        image.engine().reclaim().unwrap();
        assert_eq!(conflicts(image, feat, main), ["y"]);
        assert_eq!(merged(image, feat, main.run("rm y")), "f=2 g=1 n=1");
        assert_eq!(merged(image, feat.run("put y 3"), main), "f=2 g=1 n=1 y=3");
    });
}

#[test]
fn a_revert_is_merged_however_the_merged_state_lost_its_name() {
    type History = for<'a> fn(&'a Image, Tree<'a>) -> Tree<'a>;
    let histories: [History; 3] = [
        |image, work| {
            merged(image, work, image.main());
            let kept = image.main().snapshot("kept");
            merged(image, work.run("put z 1"), image.main());
            image.rollback(image.main().handle, kept.handle, None).unwrap();
            work.run("rm z")
        },
        |image, work| {
            let state = work.snapshot("state");
            merged(image, state, image.main());
            image.delete_version(state.handle).unwrap();
            work
        },
        |image, work| {
            let clone = work.branch("clone");
            merged(image, work, image.main());
            image.delete_version(work.handle).unwrap();
            clone
        },
    ];
    for history in histories {
        on_both(|image| {
            let work = history(image, image.main().run("put x A").branch("work").run("put x B"));
            image.engine().reclaim().unwrap();
            assert_eq!(merged(image, work.run("put x A"), image.main()), "x=A");
        });
    }
}

#[test]
fn states_that_no_version_notes_are_let_go() {
    on_both(|image| {
        let (main, work) = (image.main(), image.main().branch("work"));
        for round in 0..10 {
            merged(image, work.run(&format!("put x {round}")), main);
            merged(image, main.run(&format!("put y {round}")), work);
            image.engine().reclaim().unwrap();
        }
        assert!(image.engine().versions().iter().filter(|(_, info)| info.pins > 0).count() <= 4);
        image.delete_version(work.handle).unwrap();
        image.engine().reclaim().unwrap();
        assert!(image.engine().versions().len() <= 2);
    });
}
