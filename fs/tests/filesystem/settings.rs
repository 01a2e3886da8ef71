//! Quotas, expiry and protection.

use libc::{EDQUOT, EPERM};
use stratafs_fs::*;

use crate::image::*;

fn set(image: &Image, tree: Tree<'_>, change: impl FnOnce(&mut Settings)) {
    image.update_settings(tree.handle, change).unwrap();
}

fn limited<'a>(image: &'a Image, quota_mib: u64) -> Tree<'a> {
    let settings = with(|settings: &mut Settings| settings.quota_bytes = Some(quota_mib * MIB));
    image.branch_with(image.main().handle, b"limited", settings).unwrap();
    image.version("limited")
}

/// Appends to a new file, a quarter of a MiB at a time, and returns how many MiB it took.
fn fill(image: &Image, tree: Tree<'_>, path: &str) -> f64 {
    let (file, piece) = (tree.put(path, ""), noise(1, MIB / 4));
    let write = |count: u64| image.write(file, count * MIB / 4, &piece, WriteOptions::default());
    let (count, refusal) = (0..).find_map(|count| Some((count, write(count).err()?))).unwrap();
    assert_eq!((refusal.errno(), refusal.kind()), (EDQUOT, ErrorKind::OverQuota));
    count as f64 / 4.0
}

#[test]
fn a_branch_at_its_quota_can_overwrite_and_delete_and_harms_no_other() {
    on_both(|image| {
        let shared = image.main().put("shared", noise(1, 10 * MIB));
        assert_eq!(fill(image, limited(image, 4), "own"), 4.0);
        image.crash();
        let branch = image.version("limited");
        let (own, inherited) = (branch.node("own"), branch.node("shared"));
        assert_eq!(errno(image.write(inherited, 0, b"x", WriteOptions::default())), EDQUOT);
        assert_eq!(errno(image.allocate(own, 8 * MIB, MIB, Allocate::Reserve { keep_size: true })), EDQUOT);
        assert_eq!(errno(image.copy_range(shared, 0, own, 8 * MIB, MIB)), EDQUOT);
        assert_eq!(errno(image.make(branch.root(), b"new", Content::File, 0o644, ROOT)), EDQUOT);
        branch.write("own", 100, &noise(2, MIB));
        image.main().put("more", noise(3, 10 * MIB));

        branch.set("shared", |set| set.size = Some(5000));
        branch.run("mv own moved; chmod moved 600; rm shared; rm moved");
        assert_eq!(fill(image, branch, "again"), 4.0);
        set(image, branch, |settings| settings.quota_bytes = None);
        branch.put("free", noise(4, 5 * MIB));
    });
}

#[test]
fn a_deleted_snapshot_counts_at_once_and_only_with_what_the_branch_still_has() {
    on_both(|image| {
        let branch = limited(image, 4);
        branch.put("kept", noise(1, MIB));
        branch.put("dropped", noise(2, 2 * MIB));
        let snapshot = branch.snapshot("snapshot");
        branch.run("rm dropped");
        assert_eq!(fill(image, branch, "fill"), 4.0);
        branch.run("rm fill");
        image.delete_version(snapshot.handle).unwrap();
        assert_eq!(fill(image, branch, "fill"), 3.0);
        branch.run("rm fill");
        image.reclaim().unwrap();
        assert_eq!(fill(image, branch, "fill"), 3.0);
    });
}

#[test]
fn a_merge_a_restore_or_an_import_past_the_quota_changes_nothing() {
    on_both(|image| {
        let (branch, main) = (limited(image, 4), image.main());
        branch.put("own", noise(1, 3 * MIB));
        main.put("large", noise(2, 2 * MIB));
        let mut items = Vec::new();
        image.export(main.handle, &mut |item| Ok(item.write_to(&mut items)?)).unwrap();
        let restore = |to: &[u8]| image.restore(main.handle, branch.handle, &[(b"large", to)], &Default::default());
        assert_eq!(errno(image.merge(main.handle, branch.handle, &MergeOptions::default())), EDQUOT);
        assert_eq!(errno(restore(b"large")), EDQUOT);
        assert_eq!(errno(image.import(branch.handle, b"new", &mut &items[..], &())), EDQUOT);
        assert_eq!(branch.list(branch.root(), 2).len(), 1);
        restore(b"own").unwrap();
        image.import(branch.handle, b"new", &mut &items[..], &()).unwrap();
    });
}

#[test]
fn a_protected_version_is_neither_deleted_nor_rolled_back() {
    on_both(|image| {
        let (main, empty) = (image.main(), image.main().snapshot("empty"));
        let (full, side) = (main.run("put a 1").snapshot("full"), empty.branch("side"));
        [main, full, side].into_iter().for_each(|tree| set(image, tree, |settings| settings.protected = true));
        let restore = |path: &[u8]| image.restore(full.handle, main.handle, &[(path, path)], &Default::default());
        assert_eq!([main, full].map(|tree| errno(image.delete_version(tree.handle))), [EPERM; 2]);
        assert_eq!(errno(image.delete_if_empty(side.handle)), EPERM);
        assert_eq!([errno(image.rollback(main.handle, empty.handle, None)), errno(restore(b""))], [EPERM; 2]);
        main.run("put a 2");
        restore(b"a").unwrap();
        assert_eq!(image.settings(main.branch("clone").handle).unwrap(), Settings::default());
        set(image, full, |settings| settings.protected = false);
        image.delete_version(full.handle).unwrap();
    });
}

#[test]
fn retention_rules_spare_a_protected_snapshot() {
    on_both(|image| {
        let main = image.main();
        image.set_retention(main.handle, &[Rule::new(10, 1)]).unwrap();
        let passes = [1, 2, 3].map(|number| {
            image.wait(10);
            main.put("f", [number]);
            let retained = image.apply_retention().unwrap();
            image.update_settings(retained.taken[0].handle, |settings| settings.protected = number == 1).unwrap();
            retained
        });
        assert_eq!([&passes[1].deleted[..], &passes[2].deleted], [&[], &passes[1].taken[..]]);
    });
}

#[test]
fn expiry_survives_a_crash_and_spares_what_is_used_or_protected() {
    on_both(|image| {
        for (name, seconds) in [("due", 10), ("used", 10), ("protected", 5), ("later", 100)] {
            set(image, image.main().branch(name), |settings| {
                (settings.expires, settings.protected) = (Some(Timestamp { seconds, nanos: 0 }), name == "protected");
            });
        }
        image.crash();
        let used = image.version("used").handle;
        let expire = |spared| {
            let deleted = image.delete_expired(&|handle| handle == spared).unwrap();
            deleted.iter().map(|version| Escaped(&version.name).to_string()).collect::<String>()
        };
        assert_eq!((expire(used), image.next_expiry().unwrap().map(|time| time.seconds)), ("".into(), Some(10)));
        image.wait(10);
        assert_eq!([expire(used), expire(Handle(0))], ["due", "used"]);
        assert_eq!(image.next_expiry().unwrap().map(|time| time.seconds), Some(100));
    });
}

#[test]
fn only_a_setting_that_is_stored_gives_the_image_the_feature() {
    on_both(|image| {
        let (main, snapshot) = (image.main(), image.main().snapshot("s"));
        set(image, main, |settings| settings.protected = false);
        image.branch_with(main.handle, b"plain", Settings::default()).unwrap();
        assert_eq!(errno(image.update_settings(snapshot.handle, |it| it.quota_bytes = Some(1))), libc::EINVAL);
        assert!(!image.engine().is_enabled(records::VERSION_SETTINGS));
        set(image, main, |settings| settings.protected = true);
        assert!(image.engine().is_enabled(records::VERSION_SETTINGS));
    });
}
