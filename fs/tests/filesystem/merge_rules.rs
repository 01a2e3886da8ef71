//! Merges that treat some paths specially: databases, caches, and what the caller's patterns match.

use crate::image::*;
use crate::merge::outcome;

/// Each case is what the source does, what the target does, the options, and the outcome.
fn check(prepare: impl Fn(Tree<'_>), cases: &[(&str, &str, &str, &str)]) {
    on_both(|image| {
        prepare(image.main());
        for (number, &(in_source, in_target, options, expected)) in cases.iter().enumerate() {
            let [source, target] = [("s", in_source), ("t", in_target)]
                .map(|(side, script)| image.main().branch(&format!("{side}{number}")).run(script));
            let found = outcome(image, source, target, options);
            assert_eq!(found, expected, "{in_source} | {in_target} | {options}");
        }
    });
}

#[test]
fn patterns_settle_exclude_and_keep_whole() {
    let (ours, theirs) = ("put a 1; put d/f 1", "put a 2; put d/f 2");
    check(
        |base| _ = base.run("put a 0; mkdir d; put d/f 0; put d/g 0"),
        &[
            (ours, theirs, "source:d", "a BothEdited"),
            (ours, theirs, "source:f target", "a=2 d/ d/f=1 d/g=0"),
            (ours, theirs, "target:* source:/d/ target:a", "a=2 d/ d/f=1 d/g=0"),
            (ours, theirs, "source:* source:!f", "d/f BothEdited"),
            ("put a 1; put d/f 1; put d/n 1; rm d/g", "", "exclude:d", "a=1 d/ d/f=0 d/g=0"),
            ("put d/f 1; put d/g 1", "", "exclude:d/* exclude:!g", "a=0 d/ d/f=0 d/g=1"),
            ("rm d/f; rm d/g; rmdir d", "", "exclude:g", "a=0 d/ d/g=0"),
            ("rm d/f; rm d/g; rmdir d", "put d/n.log 2", "exclude:*.log", "a=0 d/ d/n.log=2"),
            ("mv a d/a", "", "exclude:d", "a=0 d/ d/f=0 d/g=0"),
            ("put d/f 1", "put d/g 2", "whole:d", "d WholeDirectory"),
            ("put d/f 1", "put a 2", "whole:.", ". WholeDirectory"),
            ("put d/f 1", "put a 2", "whole:d", "a=2 d/ d/f=1 d/g=0"),
            ("put d/f 1", "save d/f 1", "whole:d", "a=0 d/ d/f=1 d/g=0"),
            ("put d/f 1", "mv d e", "whole:d", "a=0 e/ e/f=1 e/g=0"),
            ("put d/f 1", "rm d/g; put d/n 2; put a 2", "whole:d source:d", "a=2 d/ d/f=1 d/g=0"),
            ("put d/f 1; put a 1", "mv d/g g", "whole:d target", "a=1 d/ d/f=0 g=0"),
            ("mkdir w; put w/s 1", "mkdir w; put w/t 2", "whole:w source", "a=0 d/ d/f=0 d/g=0 w/ w/s=1"),
        ],
    );
}

#[test]
fn what_was_excluded_counts_as_merged() {
    on_both(|image| {
        let (main, work) = (image.main().run("put a 0"), image.main().branch("work").run("put a 1; put n 1"));
        assert_eq!(outcome(image, work, main, "exclude:a exclude:n"), "a=0");
        assert_eq!(outcome(image, work.run("put m 1"), main, ""), "a=0 m=1");
    });
}

#[test]
fn a_postgres_directory_is_one_unit() {
    let (ours, theirs) = ("put pg/global/x 1", "put pg/wal 2");
    check(
        |base| _ = base.run("mkdir pg; mkdir pg/global; put pg/PG_VERSION 15"),
        &[
            (ours, theirs, "", "pg Database"),
            (ours, theirs, "auto", "pg Database"),
            (ours, theirs, "source", "pg/ pg/PG_VERSION=15 pg/global/ pg/global/x=1"),
            (ours, theirs, "target:pg", "pg/ pg/PG_VERSION=15 pg/global/ pg/wal=2"),
            (ours, "put a 2", "", "a=2 pg/ pg/PG_VERSION=15 pg/global/ pg/global/x=1"),
            ("rm pg/PG_VERSION; rmdir pg/global; rmdir pg", theirs, "", "pg Database"),
        ],
    );
}

#[test]
fn a_sqlite_database_and_its_side_files_are_one_unit() {
    let page = |mark: u8| [&b"SQLite format 3\0"[..], &[mark; 496]].concat();
    let cases = [
        ("put db-wal 1", true, "", Err("db Database")),
        ("put db-journal 1", true, "auto exclude:*-journal", Err("db Database")),
        ("put db-wal 1; put db-shm 1", true, "source", Ok((0, "db db-shm db-wal"))),
        ("put db-wal 1", true, "target:db", Ok((2, "db"))),
        ("put db-wal 1", true, "exclude:db", Ok((2, "db"))),
        ("put db-wal 1", false, "", Ok((0, "db db-wal"))),
        // Only reading a database leaves these.
        ("put db-shm 1", true, "", Ok((2, "db"))),
    ];
    on_both(|image| {
        image.main().put("db", page(0));
        for (number, (script, target_writes, options, expected)) in cases.into_iter().enumerate() {
            for is_swapped in [false, true].into_iter().take(if expected.is_err() { 2 } else { 1 }) {
                let [mut source, mut target] =
                    ["s", "t"].map(|side| image.main().branch(&format!("{side}{number}{is_swapped}")));
                source.run(script);
                if target_writes {
                    target.write("db", 0, &page(2));
                }
                if is_swapped {
                    (source, target) = (target, source);
                }
                let found = outcome(image, source, target, options);
                let mut names: Vec<_> = target.list(target.root(), 2).into_iter().map(|(name, _)| name).collect();
                names.sort();
                match expected {
                    Err(conflict) => assert_eq!(found, conflict),
                    Ok((mark, files)) => {
                        assert_eq!((target.get("db")[16], &*names.join(" ")), (mark, files), "{script} {options}")
                    }
                }
            }
        }
    });
}

#[test]
fn files_that_are_only_named_like_side_files_merge_one_by_one() {
    check(
        |base| _ = base.run("put travel 0"),
        &[("put travel-journal 1", "put travel 2", "", "travel-journal=1 travel=2")],
    );
}

#[test]
fn with_auto_a_cache_that_both_changed_stays_the_targets() {
    let (ours, theirs) = ("put p/__pycache__/a 1; put p/__pycache__/n 1", "put p/__pycache__/a 2");
    check(
        |base| _ = base.run("mkdir p; mkdir p/__pycache__; put p/__pycache__/a 0"),
        &[
            (ours, theirs, "", "p/__pycache__/a BothEdited"),
            (ours, theirs, "auto source", "p/ p/__pycache__/ p/__pycache__/a=2"),
            (ours, "", "auto", "p/ p/__pycache__/ p/__pycache__/a=1 p/__pycache__/n=1"),
            ("rm p/__pycache__/a; rmdir p/__pycache__; rmdir p", theirs, "auto", "p/ p/__pycache__/ p/__pycache__/a=2"),
            (ours, "rm p/__pycache__/a; rmdir p/__pycache__; rmdir p", "auto", ""),
            ("mv p/__pycache__/a kept", "put p/__pycache__/b 2", "auto", "kept=0 p/ p/__pycache__/ p/__pycache__/b=2"),
            ("put .gitignore .env; put .env 1", "put .env 2", "auto", ".env NameTaken"),
        ],
    );
    on_both(|image| {
        for (name, tag, is_cache) in
            [("tagged", "Signature: 8a477f597d28d172789f06886806bc55\n", true), ("other", "x", false)]
        {
            let base = image.main().branch(name).run("mkdir out");
            base.put("out/CACHEDIR.TAG", tag);
            let [source, target] =
                [1, 2].map(|side| base.branch(&format!("{name}{side}")).run(&format!("put out/x {side}")));
            assert_eq!(outcome(image, source, target, "auto").ends_with("out/x=2"), is_cache);
        }
    });
}
