//! Merges whose base comes from earlier merges.

use stratafs_fs::{ConflictKind, Escaped, Side};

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
fn a_preference_neither_drops_nor_keeps_in_silence_a_file_that_a_lost_base_may_have_added() {
    for (side, lacking_is_source) in [(Side::Source, true), (Side::Target, false)] {
        on_both(|image| {
            let [main, feat, fix] = criss_cross(image, true);
            image.delete_version(fix.handle).unwrap();
            image.engine().reclaim().unwrap();
            (if lacking_is_source { feat } else { main }).run("rm y");
            let conflicts = merge(image, feat, main, Some(side)).conflicts;
            let conflicts: Vec<_> = conflicts.iter().map(|it| (&it.path[..], it.kind)).collect();
            assert_eq!(conflicts, [(&b"y"[..], ConflictKind::BaseUnknown)]);
            let other = if side == Side::Source { Side::Target } else { Side::Source };
            assert_eq!(merge(image, feat, main, Some(other)).conflicts, []);
            assert_eq!(main.show(), "f=1 g=1 y=1");
        });
    }
}

#[test]
fn a_lost_base_is_remembered_after_hundreds_of_other_deleted_sources() {
    on_both(|image| {
        let [main, feat, fix] = criss_cross(image, true);
        image.delete_version(fix.handle).unwrap();
        for round in 0..300 {
            let work = main.branch("work").run(&format!("put g {round}"));
            merged(image, work, main);
            image.delete_version(work.handle).unwrap();
        }
        image.engine().reclaim().unwrap();
        assert_eq!(conflicts(image, feat.run("rm y"), main), ["y"]);
        assert_eq!(merged(image, feat, main.run("rm y")), "f=1 g=299");
    });
}

#[test]
fn a_revert_is_merged_from_any_of_hundreds_of_forks_of_a_deleted_source() {
    on_both(|image| {
        let work = image.main().run("put x A").branch("work").run("put x B");
        let forks: Vec<_> = (0..300).map(|number| work.snapshot(&format!("s{number}"))).collect();
        merged(image, work, image.main());
        let first = forks[0].branch("first");
        forks.iter().chain([&work]).for_each(|version| image.delete_version(version.handle).unwrap());
        image.engine().reclaim().unwrap();
        assert_eq!(merged(image, first.run("put x A"), image.main()), "x=A");
    });
}

#[test]
fn what_two_deleted_sources_had_in_common_is_a_lost_base() {
    for is_deleted_at_once in [false, true] {
        on_both(|image| {
            let (main, feat) = (image.main().run("put x A"), image.main().branch("feat"));
            let one = main.branch("one").run("put x B");
            let two = one.branch("two");
            merged(image, two, feat);
            if is_deleted_at_once {
                image.delete_version(two.handle).unwrap();
                image.engine().reclaim().unwrap();
            }
            merged(image, one, main);
            image.delete_version(one.handle).unwrap();
            if !is_deleted_at_once {
                image.delete_version(two.handle).unwrap();
            }
            image.engine().reclaim().unwrap();
            assert_eq!(conflicts(image, feat.run("put x A"), main), ["x"]);
        });
    }
}

#[test]
fn a_merged_state_that_a_rollback_dropped_is_a_lost_base() {
    on_both(|image| {
        let (main, feat) = (image.main().run("put x A"), image.main().branch("feat"));
        let (start, work) = (main.snapshot("start"), main.branch("work").run("put x B"));
        let merge_into_both = || [feat, main].map(|target| merged(image, work, target));
        merge_into_both();
        image.rollback(work.handle, start.handle, None).unwrap();
        image.engine().reclaim().unwrap();
        work.run("put z 1");
        assert_eq!(merge_into_both(), ["x=B z=1"; 2]);
        assert_eq!(conflicts(image, feat.run("put x A"), main), ["x"]);
    });
}

#[test]
fn a_dropped_state_that_only_one_side_merged_leaves_no_doubt() {
    on_both(|image| {
        let (main, feat) = (image.main().run("put x A; put y A"), image.main().branch("feat"));
        let (start, work) = (main.snapshot("start"), main.branch("work").run("put x B"));
        merged(image, work, feat);
        image.rollback(work.handle, start.handle, None).unwrap();
        image.engine().reclaim().unwrap();
        merged(image, work.run("put y B; put z 1"), main);
        assert_eq!(merged(image, feat, main), "x=B y=B z=1");
    });
}

#[test]
fn a_dropped_state_is_a_lost_base_if_the_other_side_merged_a_later_one_before_the_rollback() {
    on_both(|image| {
        let (main, feat) = (image.main().run("put x A"), image.main().branch("feat"));
        let (start, work) = (main.snapshot("start"), main.branch("work").run("put x B"));
        merged(image, work, feat);
        merged(image, work.run("put y 1"), main);
        image.rollback(work.handle, start.handle, None).unwrap();
        image.engine().reclaim().unwrap();
        merged(image, work.run("put z 1"), main);
        assert!(conflicts(image, feat.run("put x A"), main).contains(&"x".to_owned()));
    });
}

#[test]
fn merging_snapshot_after_snapshot_of_a_branch_keeps_few_states() {
    on_both(|image| {
        let (main, work) = (image.main(), image.main().branch("work"));
        for round in 0..20 {
            let state = work.run(&format!("put x {round}")).snapshot("state");
            assert_eq!(merged(image, state, main), format!("x={round}"));
            image.delete_version(state.handle).unwrap();
            image.engine().reclaim().unwrap();
        }
        assert!(image.engine().versions().len() <= 6);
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
        for round in 0..30 {
            merged(image, work.run(&format!("put x {round}")), main);
            merged(image, main.run(&format!("put y {round}")), work);
            image.engine().reclaim().unwrap();
            assert!(image.engine().versions().iter().filter(|(_, info)| info.pins > 0).count() <= 5, "{round}");
        }
        image.delete_version(work.handle).unwrap();
        image.engine().reclaim().unwrap();
        assert!(image.engine().versions().len() <= 2);
    });
}
