//! A connection that breaks at any request loses nothing, and the next attempt goes on from there.

use std::sync::atomic::{AtomicU64, Ordering};

use super::machine::{KIB, MIB, Machine, noise};
use super::memory::{Memory, refuse_manifests};
use crate::{Error, Store};

/// A connection on which every request fails, once `count` have been made that `is_counted`.
fn breaking(memory: &Memory, count: u64, is_counted: fn(&str) -> bool) -> Store {
    let made = AtomicU64::new(0);
    memory.hooked(move |_, name| match made.fetch_add(is_counted(name).into(), Ordering::Relaxed) {
        made if made < count => Ok(()),
        _ => Err(Error::Request("the connection broke".into())),
    })
}

#[test]
fn a_push_or_a_delete_that_stops_at_any_request_is_whole_or_undone() {
    let (start, home) = (Memory::new(), Machine::new());
    ["kept", "removed"].iter().zip(1..).for_each(|(name, seed)| home.write(name, 0, &noise(seed, 100 * KIB)));
    home.push(&start.store(), "old").unwrap();
    home.remove("removed");
    home.write("added", 0, &noise(3, 100 * KIB));
    for count in 0.. {
        let memory = start.copy();
        let (store, broken) = (memory.store(), breaking(&memory, count, |_| true));
        let finished = home.push(&broken, "new").and_then(|_| broken.delete(&[b"old"])).is_ok();
        for listed in store.list().unwrap().snapshots {
            Machine::new().pull_equal(&store, str::from_utf8(&listed.name).unwrap(), &home);
        }
        home.push(&store, "new").unwrap();
        store.delete(&[b"old"]).ok();
        memory.age_by(8);
        store.prune().unwrap();
        Machine::new().pull_equal(&store, "new", &home);
        assert!(memory.stored_bytes() < 210 * KIB && memory.names("leases/").is_empty(), "{count}");
        if finished {
            return assert!(count > 20);
        }
    }
}

#[test]
fn a_push_and_a_pull_resume() {
    let (memory, home, away) = (Memory::new(), Machine::new(), Machine::new());
    let store = memory.store();
    (0..18).for_each(|number| home.write(&number.to_string(), 0, &noise(number, 4 * MIB)));
    assert!(home.push(&breaking(&memory, 5, |name| name.starts_with("packs/")), "a").is_err());
    let (listing, stored_bytes) = (store.list().unwrap(), memory.stored_bytes());
    assert_eq!((listing.snapshots.len(), listing.unfinished), (0, vec![b"a".to_vec()]));
    assert!(stored_bytes > 39 * MIB && store.prune().unwrap() == 0);
    let resumed = memory.traffic_of(|| home.push(&store, "a").unwrap());
    assert!(resumed.written_bytes + resumed.read_bytes + stored_bytes < 73 * MIB, "{resumed:?}");

    assert!(away.pull(&breaking(&memory, 1, |name| name.ends_with("-16")), "a").is_err());
    assert_eq!(away.named("a"), None);
    let resumed = memory.traffic_of(|| away.pull_equal(&store, "a", &home));
    assert!(resumed.read_bytes < 10 * MIB, "{resumed:?}");
}

#[test]
fn an_unfinished_push_goes_when_it_is_deleted_superseded_or_old() {
    let (start, home, other) = (Memory::new(), Machine::new(), Machine::new());
    home.write("data", 0, &noise(1, 9 * MIB));
    assert!(home.push(&breaking(&start, 1, |name| name.starts_with("packs/")), "a").is_err());
    let ends: [&dyn Fn(&Memory); 3] = [
        &|memory| _ = memory.store().delete(&[b"a"]).unwrap(),
        &|memory| _ = other.push(&memory.store(), "a").unwrap(),
        &|memory| {
            memory.age_by(6);
            assert_eq!(memory.store().prune().unwrap(), 0);
            memory.age_by(2);
            assert!(memory.store().prune().unwrap() > 0);
        },
    ];
    for end in ends {
        let memory = start.copy();
        end(&memory);
        assert!(memory.stored_bytes() < KIB && memory.names("leases/").is_empty());
    }
}

#[test]
fn a_push_starts_afresh_if_the_earlier_attempt_left_a_bad_pack() {
    let (memory, home) = (Memory::new(), Machine::new());
    home.write("data", 0, &noise(1, MIB));
    assert!(home.push(&memory.hooked(refuse_manifests), "a").is_err());
    memory.contents().iter_mut().filter(|(name, _)| name.ends_with("-0")).for_each(|(_, it)| it.0.truncate(1000));
    home.push(&memory.store(), "a").unwrap();
    Machine::new().pull_equal(&memory.store(), "a", &home);
    assert_eq!(memory.names("packs/").len(), 2);
}
