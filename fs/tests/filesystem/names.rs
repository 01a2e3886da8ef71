//! Making, listing, renaming and removing.

use libc::*;
use stratafs_fs::*;

use crate::image::*;

#[test]
fn every_kind_of_file_survives_a_crash() {
    on_both(|image| {
        let contents = [Content::CharDevice(0x103), Content::BlockDevice(0x801), Content::Fifo, Content::Socket];
        let main = image.main().run("mkdir d; put d/f text; ln d/f g; symlink s d/f");
        let made = [0, 1, 2, 3].map(|n| image.attributes(main.make(&format!("special{n}"), contents[n])).unwrap());
        image.crash();
        let main = image.main();
        assert_eq!(made.map(|made| image.attributes(made.node).unwrap()), made);
        assert_eq!(made.map(|made| made.rdev), [0x103, 0x801, 0, 0]);
        assert_eq!(main.run("rm special0; rm special1; rm special2; rm special3").show(), "d/ d/f=text g=text s->d/f");
        assert!(main.make("new", Content::File) > made[3].node, "no inode number is used twice");
    });
}

#[test]
fn bad_names_give_the_errors_of_ext4() {
    on_both(|image| {
        let main = image.main().run("mkdir d; put d/f x");
        let (root, directory, file) = (main.root(), main.node("d"), main.node("d/f"));
        let make = |directory, name: &[u8]| image.make(directory, name, Content::File, 0o644, ROOT);
        make(root, &[0xff; 255]).unwrap();
        make(directory, b".snapshots").unwrap();
        assert_eq!(errno(make(root, &[b'x'; 256])), ENAMETOOLONG);
        assert_eq!(errno(image.lookup(root, &[b'x'; 256])), ENAMETOOLONG);
        assert_eq!([&b"d"[..], b".snapshots", b".branches"].map(|name| errno(make(root, name))), [EEXIST; 3]);
        assert_eq!(errno(make(root, b"a/b")), EINVAL);
        assert_eq!([errno(make(file, b"a")), errno(image.lookup(file, b"a"))], [ENOTDIR; 2]);
        assert_eq!(errno(image.make(root, b"s", Content::Symlink(&[b'x'; 4096]), 0, ROOT)), ENAMETOOLONG);
        assert_eq!(errno(image.unlink(root, b"d")), EISDIR);
        assert_eq!(errno(image.unlink(root, b"missing")), ENOENT);
        assert_eq!(errno(image.remove_folder(root, b"d")), ENOTEMPTY);
        assert_eq!(errno(image.remove_folder(directory, b"f")), ENOTDIR);
        assert_eq!(errno(image.link(directory, root, b"again")), EPERM);
        assert_eq!(errno(image.link(file, main.branch("other").root(), b"f")), EXDEV);
    });
}

#[test]
fn a_file_has_at_most_65000_links() {
    on_both(|image| {
        let (branch, file) = (image.main().handle, image.main().put("f", ""));
        let mut bulk = image.fs.bulk(branch).unwrap();
        (1..65_000).for_each(|n| bulk.link(file, branch.root(), n.to_string().as_bytes()).unwrap());
        bulk.finish().unwrap();
        assert_eq!(errno(image.link(file, branch.root(), b"one more")), EMLINK);
    });
}

#[test]
fn renames_that_would_break_the_tree_are_refused() {
    on_both(|image| {
        let main = image.main().run("mkdir a; mkdir a/b; mkdir a/b/c; mkdir e; put f 1; put g 2");
        for (from, to, mode, expected) in [
            ("a", "a/b/c/a", Rename::Replace, EINVAL),
            ("a", "a/x", Rename::Replace, EINVAL),
            ("a/b/c", "a", Rename::Replace, ENOTEMPTY),
            ("a/b/c", "a", Rename::Exchange, EINVAL),
            ("e", "a", Rename::Replace, ENOTEMPTY),
            ("f", "e", Rename::Replace, EISDIR),
            ("e", "f", Rename::Replace, ENOTDIR),
            ("f", "g", Rename::NoReplace, EEXIST),
            ("f", "x", Rename::Exchange, ENOENT),
            ("x", "y", Rename::Replace, ENOENT),
        ] {
            assert_eq!(errno(main.rename(from, to, mode)), expected, "{from} to {to}");
        }
        assert_eq!(main.show(), "a/ a/b/ a/b/c/ e/ f=1 g=2");
    });
}

#[test]
fn renames_replace_exchange_and_leave_whiteouts() {
    on_both(|image| {
        let main = image.main().run("mkdir a; mkdir a/b; mkdir e; put f 1; put g 2; ln g h; mv g h");
        main.rename("a/b", "f", Rename::Exchange).unwrap();
        assert_eq!(main.show(), "a/ a/b=1 e/ f/ g=2 h=2");
        assert_eq!(main.run("mv f e; mv g a/b; mv e a/e").show(), "a/ a/b=2 a/e/ h=2");
        main.rename("h", "i", Rename::Whiteout { replace: false, caller: ROOT }).unwrap();
        assert_eq!((main.stat("h").kind, main.stat("h").rdev, main.get("i")), (Kind::CharDevice, 0, b"2".into()));
    });
}

#[test]
fn a_listing_goes_on_where_it_stopped_whatever_changes() {
    on_both(|image| {
        let main = image.main().run("put e 1; put d 1; put c 1; put b 1; put a 1");
        let offset = main.list(main.root(), 0).into_iter().find(|(name, _)| name == "d").unwrap().1;
        main.run("rm d; mv e z; save b 2; mv a y; put new 1");
        image.crash();
        let rest: Vec<_> = image.main().list(image.main().root(), offset).into_iter().map(|(name, _)| name).collect();
        assert_eq!(rest, ["c", "b", "y", "new"]);
    });
}

#[test]
fn an_orphan_works_until_it_is_forgotten() {
    on_both(|image| {
        let main = image.main().run("put f old; xattr f user.a 1; mkdir d");
        let file = image.unlink(main.root(), b"f").unwrap().unwrap();
        image.write(file, 3, b"er", WriteOptions::default()).unwrap();
        assert_eq!((&*image.read(file, 0, 9).unwrap(), image.attributes(file).unwrap().links), (&b"older"[..], 0));
        let directory = image.remove_folder(main.root(), b"d").unwrap().unwrap();
        assert_eq!(errno(image.make(directory, b"x", Content::File, 0, ROOT)), ENOENT);
        [file, directory].into_iter().for_each(|orphan| image.forget(orphan).unwrap());
        assert_eq!((errno(image.attributes(file)), main.show()), (ESTALE, String::new()));
    });
}

#[test]
fn a_crash_removes_orphans_but_not_a_temporary_file_that_was_linked() {
    on_both(|image| {
        let (root, empty) = (image.main().root(), image.used_mib());
        let [lost, kept] = [(); 2].map(|()| image.make_unnamed(root, 0o755, ROOT).unwrap().node);
        image.write(lost, 0, &noise(1, 20 * MIB), WriteOptions::default()).unwrap();
        image.link(kept, root, b"kept").unwrap();
        image.forget(kept).unwrap();
        image.crash();
        assert_eq!(image.main().show(), "kept=");
        assert!(image.used_mib() <= empty + 1);
    });
}
