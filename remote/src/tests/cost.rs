//! Bytes and requests follow the change, and the space of the store follows what it holds.

use stratafs_fs::{Content, Rename};

use super::machine::{KIB, MIB, Machine, noise};
use super::memory::Memory;

/// The manifest, the lease, and one path through the trees.
const FIXED_BYTES: u64 = 24 * KIB;
const BYTES_PER_FILE: u64 = 3 * KIB;

/// A machine with a large file and many small ones, pushed as `base`.
fn filled(memory: &Memory) -> Machine {
    let home = Machine::new();
    home.write("large", 0, &noise(0, 20 * MIB));
    (0..2000).for_each(|number| home.write(&format!("small {number}"), 0, &noise(number, 300)));
    home.push(&memory.store(), "base").unwrap();
    home
}

#[test]
fn each_kind_of_change_costs_little_more_than_its_bytes_in_both_directions() {
    let (memory, away) = (Memory::new(), Machine::new());
    let (home, store) = (filled(&memory), memory.store());
    let root = home.main.root();
    away.pull(&store, "base").unwrap();
    let scatter = |seed: u64, stride: u64, length| {
        (0..500).for_each(|step| home.write("large", step * stride, &noise(seed + step, length)));
    };
    let changes: [(&str, u64, u64, &dyn Fn()); 9] = [
        ("nothing", 0, 0, &|| {}),
        ("a new file", 9 * MIB, 1, &|| home.write("new", 0, &noise(1, 9 * MIB))),
        ("scattered blocks", 500 * 4096, 1, &|| scatter(1000, 40 * KIB, 4096)),
        ("more of them", 500 * 4096, 1, &|| scatter(2000, 28 * KIB, 4096)),
        ("scattered bytes", 500 * 1000, 1, &|| scatter(3000, 40_001, 1000)),
        ("small files", 20 * 10, 20, &|| {
            (0..20).for_each(|n| home.write(&format!("small {}", n * 97), 9, b"0123456789"))
        }),
        ("a rename", 0, 1, &|| _ = home.fs.rename(root, b"new", root, b"renamed", Rename::Replace).unwrap()),
        ("a reflink", 0, 1, &|| {
            _ = home.fs.copy_range(home.file("renamed"), 0, home.file("copy"), 0, 9 * MIB).unwrap()
        }),
        ("a removal", 0, 1, &|| home.remove("renamed")),
    ];
    for (name, changed_bytes, files, change) in changes {
        change();
        let pushed = memory.traffic_of(|| home.push(&store, name).unwrap());
        let pulled = memory.traffic_of(|| away.pull(&store, name).unwrap());
        let limit = changed_bytes * 12 / 10 + files * BYTES_PER_FILE + FIXED_BYTES;
        assert!(pushed.written_bytes + pushed.read_bytes <= limit, "{name}: {pushed:?}, over {limit}");
        assert!(pulled.read_bytes <= limit && pulled.written_bytes == 0, "{name}: {pulled:?}, over {limit}");
        assert!(pushed.requests.max(pulled.requests) <= 40 + 3 * files, "{name}: {pushed:?}, {pulled:?}");
    }
    away.pull_equal(&store, "a removal", &home);
}

#[test]
fn going_back_or_skipping_snapshots_costs_only_the_difference() {
    let (memory, away) = (Memory::new(), Machine::new());
    let (home, store) = (filled(&memory), memory.store());
    for day in 1..=8 {
        (0..200).for_each(|step| home.write("large", step * 100 * KIB, &noise(day * 1000 + step, 4096)));
        home.push(&store, &day.to_string()).unwrap();
    }
    away.pull(&store, "8").unwrap();
    let limit = 200 * 4096 * 12 / 10 + FIXED_BYTES;
    for name in ["base", "3"] {
        let pulled = memory.traffic_of(|| away.pull_equal(&store, name, &home));
        assert!(pulled.read_bytes <= limit, "{name}: {pulled:?}");
    }
}

#[test]
fn a_base_still_serves_after_it_is_renamed_or_deleted_from_the_store() {
    let (memory, away) = (Memory::new(), Machine::new());
    let (home, store) = (filled(&memory), memory.store());
    away.pull(&store, "base").unwrap();
    home.fs.rename_version(home.named("base").unwrap(), b"kept").unwrap();
    home.snapshot("never pushed");
    for name in ["next", "last"] {
        home.write(name, 0, b"a little");
        assert!(home.push(&store, name).unwrap().uploaded_bytes < FIXED_BYTES);
    }
    ["base", "next"].iter().for_each(|name| _ = store.delete(&[name.as_bytes()]).unwrap());
    assert!(memory.traffic_of(|| away.pull_equal(&store, "last", &home)).read_bytes < 2 * FIXED_BYTES);
}

#[test]
fn shared_data_is_stored_and_fetched_once_and_text_is_compressed() {
    let (memory, home, away) = (Memory::new(), Machine::new(), Machine::new());
    let (store, empty) = (memory.store(), away.footprint().1);
    home.write("first", 0, &noise(1, 4 * MIB + 77));
    for name in ["second", "third"] {
        home.fs.copy_range(home.file("first"), 0, home.file(name), 0, 5 * MIB).unwrap();
    }
    home.write("text", 0, &b"the same line again\n".repeat(50_000));
    assert!(home.push(&store, "a").unwrap().uploaded_bytes < 4 * MIB + 64 * KIB);
    assert!(memory.traffic_of(|| away.pull_equal(&store, "a", &home)).read_bytes < 4 * MIB + 128 * KIB);
    assert!(away.footprint().1 <= empty + 6);
}

#[test]
fn a_thousand_pushes_leave_the_first_pull_and_the_next_push_as_cheap_as_they_were() {
    let (memory, home) = (Memory::new(), Machine::new());
    let store = memory.store();
    home.write("fixed", 0, &noise(0, MIB));
    let mut pushes = Vec::new();
    for day in 1..=1000 {
        home.write("rewritten", 0, &noise(day, 16 * KIB));
        home.write("log", (day - 1) * 40, &noise(day, 40));
        pushes.push(memory.traffic_of(|| home.push(&store, &day.to_string()).unwrap()));
        if let Some(yesterday) = home.named(&(day - 1).to_string()) {
            home.fs.delete_version(yesterday).unwrap();
        }
    }
    assert!(pushes[999].requests <= pushes[9].requests + 2, "{:?}, {:?}", pushes[9], pushes[999]);
    assert!(pushes[999].written_bytes <= pushes[9].written_bytes + 4 * KIB);
    let pulled = memory.traffic_of(|| Machine::new().pull_equal(&store, "1000", &home));
    // Each of the log's ten blocks is in two packs: of the day that filled it, and of the day before. Replaying the
    // pushes would read 2,000 packs and 17 MiB.
    assert!(pulled.requests <= 30 && pulled.read_bytes <= MIB * 3 / 2, "{pulled:?}");
}

#[test]
fn the_space_that_no_snapshot_needs_comes_back_even_from_within_a_pack() {
    let (memory, home) = (Memory::new(), Machine::new());
    let (store, directory) = (memory.store(), home.make(home.main.root(), "directory", Content::Directory));
    home.make(directory, "inner", Content::Fifo);
    (0..100).for_each(|number| home.write(&number.to_string(), 0, &noise(number, 100 * KIB)));
    home.push(&store, "all").unwrap();
    (0..100).filter(|number| number % 4 != 0).for_each(|number| home.remove(&number.to_string()));
    home.push(&store, "few").unwrap();
    let before = memory.stored_bytes();
    assert_eq!(store.prune().unwrap(), 0);
    let freed = store.delete(&[b"all"]).unwrap();
    assert!(memory.stored_bytes() <= 25 * 100 * KIB * 105 / 100, "{}", memory.stored_bytes());
    assert!(freed.abs_diff(before - memory.stored_bytes()) < KIB);
    assert_eq!(store.prune().unwrap(), 0);
    Machine::new().pull_equal(&store, "few", &home);
}
