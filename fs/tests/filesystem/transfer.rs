//! Trees that go out of and into a version as items.

use stratafs_engine::{Intent, Object};
use stratafs_fs::Kind;
use stratafs_fs::records::{Key, NameEntry};
use stratafs_fs::transfer::Item;

use crate::image::*;

fn exported(image: &Image, tree: Tree<'_>) -> Vec<u8> {
    let mut items = Vec::new();
    image.export(tree.handle, &mut |item| Ok(item.write_to(&mut items)?)).unwrap();
    items
}

#[test]
fn a_branch_is_exported_as_it_was_when_the_export_began() {
    on_both(|image| {
        let main = image.main().run("put z old");
        main.put("large", noise(1, 3 * MIB));
        let mut last_data = Vec::new();
        let mut change_meanwhile = |item| {
            main.put("z", "new");
            if let Item::Data { bytes, .. } = item {
                last_data = bytes;
            }
            Ok(())
        };
        image.export(main.handle, &mut change_meanwhile).unwrap();
        assert_eq!(last_data, b"old");
    });
}

#[test]
fn an_import_keeps_what_the_branch_changed_meanwhile() {
    struct Meddler<'a>(&'a [u8], Option<&'a dyn Fn()>);
    impl std::io::Read for Meddler<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            self.1.take().inspect(|meddle| meddle());
            self.0.read(buffer)
        }
    }
    on_both(|image| {
        let main = image.main().run("put a 1; ln a b");
        let items = exported(image, main);
        let import =
            |path: &[u8], meddle: &dyn Fn()| image.import(main.handle, path, &mut Meddler(&items, Some(meddle)), &());
        import(b"new", &|| _ = main.run("rm b; put c 2")).unwrap();
        import(b"newer", &|| _ = main.run("put c 3").snapshot("meanwhile")).unwrap();
        assert_eq!(main.show(), "a=1 c=3 new/ new/a=1 new/b=1 newer/ newer/a=1 newer/b=1");
        assert_eq!(["new/a", "newer/a"].map(|path| main.node(path)), ["new/b", "newer/b"].map(|path| main.node(path)));
        let late = import(b"late", &|| _ = main.run("put late 3"));
        assert_eq!((errno(late), main.get("late")), (libc::EEXIST, b"3".to_vec()));
    });
}

#[test]
fn mangled_items_are_refused_whole_or_make_a_sound_tree() {
    on_both(|image| {
        let script = "mkdir d; put d/a 1; ln d/a d/b; symlink l d; xattr d user.x y; mkdir e; put z 2";
        let (items, empty) = (exported(image, image.main().branch("source").run(script)), image.main());
        let (mut rng, mut refused) = (fastrand::Rng::with_seed(1), 0);
        for round in 0..300 {
            let mut mangled = items.clone();
            match rng.u8(..8) {
                0 => mangled.truncate(rng.usize(..items.len())),
                _ => mangled[rng.usize(..items.len())] = rng.u8(..),
            }
            let target = empty.branch(&round.to_string());
            match image.import(target.handle, b"new", &mut &mangled[..], &()) {
                Ok(_) => assert!(!exported(image, target).windows(8).any(|text| text == b"left out")),
                Err(_) => {
                    assert_eq!(target.show(), "");
                    refused += 1;
                }
            }
            image.delete_version(target.handle).unwrap();
        }
        assert!((50..280).contains(&refused), "{refused} were refused");
    });
}

#[test]
fn an_export_names_a_directory_that_holds_itself_and_a_missing_inode_and_goes_on() {
    on_both(|image| {
        let main = image.main().run("mkdir d; put z last");
        let (directory, version) = (Object(main.node("d").inode()), image.with_version(main.handle, |it| it).unwrap());
        let mut transaction = image.engine().begin(Intent::Shrink).unwrap();
        for (name, inode) in [("itself", directory), ("missing", Object(999)), ("root", Object(1))] {
            let (key, entry) =
                (Key::Name { directory, name: name.as_bytes() }, NameEntry { inode, kind: Kind::Directory, cookie: 9 });
            transaction.put(version, &key.encode(), &entry.encode()).unwrap();
        }
        transaction.commit().unwrap();
        let mut seen = Vec::new();
        let mut note = |item: Item| {
            let mark = if matches!(item, Item::Damaged { .. }) { "!" } else { "" };
            seen.extend(item.name().map(|name| format!("{mark}{}", name.escape_ascii())));
            Ok(())
        };
        image.export(main.handle, &mut note).unwrap();
        assert_eq!(seen, ["", "d", "!itself", "!missing", "!root", "z"]);
    });
}
