//! Stores that a release wrote, which every later release must read and add to. `tests/stores/README.md` has the rules.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::machine::{KIB, Machine, noise};
use super::memory::{Memory, refuse_manifests};
use crate::Store;
use crate::objects::{Objects, connect};

const KINDS: [(&str, Option<&[u8]>); 2] = [("plain", None), ("encrypted", Some(b"the key of the stored test copy"))];
const SNAPSHOTS: [&str; 2] = ["second", "third"];

fn sets() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stores")
}

fn objects_at(directory: &Path) -> Arc<dyn Objects> {
    connect(&format!("file://{}", directory.display().to_string().replace('%', "%25"))).unwrap()
}

#[test]
fn stored_copies_are_read_checked_and_added_to() {
    let sets: Vec<_> =
        fs::read_dir(sets()).unwrap().map(|entry| entry.unwrap().path()).filter(|it| it.is_dir()).collect();
    assert!(!sets.is_empty());
    for (set, (kind, secret)) in sets.iter().flat_map(|set| KINDS.map(|kind| (set, kind))) {
        let (files, memory, machine) = (objects_at(&set.join(kind)), Memory::new(), Machine::new());
        let listed = ["packs", "snapshots", "leases"].map(|directory| files.list(directory).unwrap()).concat();
        for name in listed.iter().map(|listed| &listed.name[..]).chain(["config", "epoch"]) {
            memory.write(name, files.read(name, 0..1 << 30).unwrap().unwrap().bytes).unwrap();
        }
        let store = Store::open(Arc::new(memory.clone()), secret).unwrap();
        assert_eq!(store.list().unwrap().unfinished, [b"unfinished"]);
        for name in SNAPSHOTS {
            let pulled = machine.pull(&store, name).unwrap();
            assert_eq!(machine.describe(name), fs::read_to_string(set.join(format!("{name}.txt"))).unwrap());
            machine.fs.rollback(machine.main, pulled, None).unwrap();
        }
        machine.churn(&mut fastrand::Rng::with_seed(1), 30);
        assert_eq!(machine.push(&store, "fourth").unwrap().base.unwrap(), b"third");
        ["second", "third", "unfinished"].iter().for_each(|name| _ = store.delete(&[name.as_bytes()]).unwrap());
        assert_eq!(store.verify(&|_, _| {}).unwrap().damage.len(), 0);
        Machine::new().pull_equal(&store, "fourth", &machine);
    }
}

/// Writes the set that `STRATAFS_NEW_SET` names.
#[test]
#[ignore = "it adds files to the project"]
fn a_new_set() {
    let set = sets().join(std::env::var("STRATAFS_NEW_SET").unwrap());
    fs::create_dir(&set).unwrap();
    let home = Machine::new();
    home.write("dropped", 0, &noise(1, 20 * KIB));
    home.write("noise", 0, &noise(2, 18 * KIB));
    home.write("text", 0, &b"a line of text\n".repeat(6000));
    home.write("sparse", 1 << 40, b"far away");
    let directory = home.make(home.main.root(), "directory", stratafs_fs::Content::Directory);
    for number in 0..40 {
        use stratafs_fs::Content::{BlockDevice, CharDevice, Fifo, File, Socket, Symlink};
        let content = [File, Symlink(b"../text"), Fifo, Socket, CharDevice(0x103), BlockDevice(0x801)][number % 6];
        home.make(directory, &format!("entry {number}"), content);
    }
    home.fs.link(home.file("text"), directory, b"odd \n\xff name").unwrap();
    home.fs.set_xattr(directory, b"user.note", &[5; 3000], stratafs_fs::XattrOptions::default()).unwrap();
    home.snapshot("first");
    home.remove("dropped");
    home.fs.copy_range(home.file("noise"), 0, home.file("copy"), 0, 18 * KIB).unwrap();
    home.snapshot("second");
    home.write("noise", 5000, b"a patch");
    home.fs.allocate(home.file("text"), 8 * KIB, 8 * KIB, stratafs_fs::Allocate::Punch).unwrap();
    home.snapshot("third");
    home.write("late", 0, b"never stored whole");
    for (kind, secret) in KINDS {
        let (memory, files) = (Memory::new(), objects_at(&set.join(kind)));
        let mut store = Store::open_or_create(Arc::new(memory.clone()), secret).unwrap();
        ["first", "second", "third"].iter().for_each(|name| _ = home.push(&store, name).unwrap());
        store.delete(&[b"first"]).unwrap();
        store.objects = memory.with_hook(refuse_manifests);
        assert!(home.push(&store, "unfinished").is_err());
        memory.contents().iter().for_each(|(name, (bytes, _))| files.write(name, bytes.clone()).unwrap());
    }
    SNAPSHOTS.iter().for_each(|name| fs::write(set.join(format!("{name}.txt")), home.describe(name)).unwrap());
}
