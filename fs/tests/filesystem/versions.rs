//! Snapshots and branches: making, deleting, listing and rolling back.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::*;
use stratafs_fs::*;

use crate::image::*;

#[test]
fn versions_are_independent_and_keep_their_handles() {
    on_both(|image| {
        let main = image.main().run("put f 1; put g 1");
        let handles = [main.snapshot("s").handle, image.version("s").branch("b").run("put f 2").handle];
        main.run("rm f").branch("c").run("put h 3");
        image.version("s").snapshot("again");
        image.rename_version(handles[1], b"renamed").unwrap();
        image.crash();
        let shown = ["main", "s", "again", "renamed", "c"].map(|name| image.version(name).show());
        assert_eq!(shown, ["g=1", "f=1 g=1", "f=1 g=1", "f=2 g=1", "g=1 h=3"]);
        assert_eq!([image.version("s").handle, image.version("renamed").handle], handles);
        assert_eq!(image.version_named(b"b").unwrap(), None);
    });
}

#[test]
fn a_snapshot_refuses_changes_and_a_name_is_given_once() {
    on_both(|image| {
        let main = image.main().run("put f 1");
        let snapshot = main.snapshot("s");
        assert_eq!(errno(image.write(snapshot.node("f"), 0, b"2", WriteOptions::default())), EROFS);
        assert_eq!(errno(image.unlink(snapshot.root(), b"f")), EROFS);
        assert_eq!(errno(image.branch(main.handle, b"s")), EEXIST);
        assert_eq!(errno(image.rename_version(snapshot.handle, b"main")), EEXIST);
        assert_eq!(errno(image.branch(main.handle, &[b'x'; 256])), ENAMETOOLONG);
        assert_eq!(errno(image.delete_if_empty(main.handle)), ENOTEMPTY);
        let names = [(); 2].map(|()| image.snapshot(main.handle, None).unwrap().name);
        assert_eq!(names, [&b"1970-01-01T000000Z"[..], b"1970-01-01T000000Z-4"]);
    });
}

#[test]
fn an_orphan_stays_out_of_snapshots_and_clones() {
    on_both(|image| {
        let (main, empty) = (image.main(), image.used_mib());
        main.run("put kept 1").put("f", noise(1, 10 * MIB));
        let orphan = image.unlink(main.root(), b"f").unwrap().unwrap();
        assert_eq!([main.snapshot("s").show(), main.branch("b").show()], ["kept=1"; 2]);
        assert!(*image.read(orphan, 0, usize::MAX).unwrap() == noise(1, 10 * MIB));
        image.forget(orphan).unwrap();
        assert!(image.used_mib() <= empty + 1);
    });
}

#[test]
fn deleting_an_origin_frees_what_its_clones_no_longer_see() {
    on_both(|image| {
        let (main, empty) = (image.main(), image.used_mib());
        main.run("put kept 1").put("f", noise(1, 10 * MIB));
        let origin = main.snapshot("origin");
        let (clone, file) = (origin.branch("b").run("rm f"), origin.node("f"));
        main.run("rm f");
        assert!(image.used_mib() >= empty + 10);
        image.delete_version(origin.handle).unwrap();
        assert!(image.used_mib() <= empty + 1);
        assert_eq!((errno(image.attributes(file)), clone.show()), (ESTALE, "kept=1".into()));
    });
}

#[test]
fn versions_that_come_and_go_leave_nothing_in_the_engine() {
    on_both(|image| {
        let main = image.main();
        for _ in 0..20 {
            let (snapshot, branch) = (main.snapshot("s"), main.branch("b").run("put f 1"));
            image.make_unnamed(branch.root(), 0, ROOT).unwrap();
            image.merge(branch.handle, main.handle, &MergeOptions::default()).unwrap();
            [snapshot, branch].iter().for_each(|version| image.delete_version(version.handle).unwrap());
        }
        image.engine().reclaim().unwrap();
        assert_eq!(image.engine().versions().len(), 1);
    });
}

#[test]
fn the_tree_shows_each_version_under_the_snapshot_it_comes_from() {
    on_both(|image| {
        let main = image.main();
        main.put("f", noise(1, MIB));
        main.snapshot("first").branch("side").run("rm f");
        image.make_unnamed(main.run("rm f").root(), 0, ROOT).unwrap();
        main.snapshot("second");
        let name = |handle| Escaped(&image.fs.version(handle).unwrap().name).to_string();
        let show = |entry: TreeEntry| {
            let parent = entry.parent.map(name).unwrap_or_default();
            format!(
                "{parent}/{} {} {}",
                name(entry.version.handle),
                entry.logical_bytes / MIB,
                entry.exclusive_bytes / MIB
            )
        };
        let tree: Vec<_> = image.version_tree().unwrap().into_iter().map(show).collect();
        assert_eq!(tree, ["/first 1 1", "first/second 0 0", "first/side 0 0", "second/main 0 0"]);
    });
}

#[test]
fn a_rollback_keeps_later_snapshots_and_no_orphan() {
    on_both(|image| {
        let main = image.main().run("put same 1; put edited 1; put removed 1");
        let goal = main.snapshot("goal");
        main.run("put edited 2; rm removed; put added 2").snapshot("later");
        let orphan = image.make_unnamed(main.root(), 0, ROOT).unwrap().node;
        image.rollback(main.run("put added 3").handle, goal.handle, Some(b"kept")).unwrap();
        assert_eq!(errno(image.attributes(orphan)), ESTALE);
        image.crash();
        let shown = ["main", "later", "kept"].map(|name| image.version(name).show());
        assert_eq!(shown, ["edited=1 removed=1 same=1", "added=2 edited=2 same=1", "added=3 edited=2 same=1"]);
    });
}

#[test]
fn readers_and_writers_go_on_while_their_branch_moves() {
    on_both(|image| {
        let (main, done) = (image.main(), AtomicBool::new(false));
        let (file, copy) = (main.put("f", [0; 8192]), main.put("copy", ""));
        let until_done = |work: &dyn Fn(u8)| (0..=255).cycle().take_while(|_| !done.load(Relaxed)).for_each(work);
        let is_whole = |node| image.read(node, 0, 8192).unwrap().windows(2).all(|pair| pair[0] == pair[1]);
        std::thread::scope(|scope| {
            scope.spawn(|| until_done(&|round| main.write("f", 0, &[round; 8192])));
            scope.spawn(|| until_done(&|_| assert_eq!(image.copy_range(file, 0, copy, 0, 8192).unwrap(), 8192)));
            scope.spawn(|| until_done(&|_| assert!(is_whole(file) && is_whole(copy))));
            let churn = scope.spawn(|| {
                for _ in 0..30 {
                    let versions = [main.snapshot("s"), main.branch("b")];
                    assert!(versions.iter().all(|version| is_whole(version.node("f"))));
                    versions.iter().for_each(|version| image.delete_version(version.handle).unwrap());
                }
            });
            let outcome = churn.join();
            done.store(true, Relaxed);
            outcome.unwrap();
        });
    });
}
