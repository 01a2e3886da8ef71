//! One machine is stopped before each of its requests in turn, while others run whole commands.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use super::machine::{KIB, Machine, noise};
use super::memory::{Memory, refuse_manifests};
use crate::{Error, Store};

/// A store with `a`. The machine also has `b` and `c`, each of which drops a file of the one before and adds one.
fn start() -> (Memory, Arc<Machine>) {
    let (memory, home) = (Memory::new(), Machine::new());
    home.write("in all", 0, &noise(9, 50 * KIB));
    for (name, seed) in [("a", 0), ("b", 1), ("c", 2)] {
        home.write("rewritten", 0, &noise(seed, 50 * KIB));
        home.snapshot(name);
    }
    home.push(&memory.store(), "a").unwrap();
    (memory, Arc::new(home))
}

/// Runs `command` once for each of its requests, with `meanwhile` before that request. Afterwards every listed snapshot
/// must be whole, and they must be those of `expected`.
fn interleave(
    (start, home): (Memory, Arc<Machine>),
    command: impl Fn(&Store, &Machine),
    meanwhile: impl Fn(&Store, &Machine) + Copy + Send + Sync + 'static,
    expected: &[&str],
) {
    for position in 0.. {
        let (memory, made) = (start.copy(), Arc::new(AtomicU64::new(0)));
        let (other, machine, counter) = (memory.store(), home.clone(), made.clone());
        let hook = move |_: &str, _: &str| {
            (counter.fetch_add(1, Ordering::Relaxed) == position).then(|| meanwhile(&other, &machine));
            Ok(())
        };
        command(&memory.hooked(hook), &home);
        if made.load(Ordering::Relaxed) <= position {
            return assert!(position > 2);
        }
        let (store, away) = (memory.store(), Machine::new());
        let listed: Vec<_> = store.list().unwrap().snapshots.into_iter().map(|it| it.name).collect();
        assert_eq!(listed, Vec::from_iter(expected.iter().map(|name| name.as_bytes())), "at request {position}");
        expected.iter().for_each(|name| away.pull_equal(&store, name, &home));
    }
}

fn delete(store: &Store, name: &str) {
    store.delete(&[name.as_bytes()]).unwrap();
}

fn push(store: &Store, home: &Machine, name: &str) {
    home.push(store, name).unwrap();
}

#[test]
fn a_push_survives_the_deletion_of_its_base() {
    interleave(start(), |store, home| push(store, home, "b"), |store, _| delete(store, "a"), &["b"]);
}

#[test]
fn two_pushes_of_one_snapshot_both_succeed() {
    interleave(start(), |store, home| push(store, home, "b"), |store, home| push(store, home, "b"), &["a", "b"]);
}

#[test]
fn a_prune_spares_what_is_pushed_and_deleted_meanwhile() {
    let hand_over = |store: &Store, home: &Machine| {
        for (new, old) in [("b", "a"), ("c", "b")] {
            push(store, home, new);
            delete(store, old);
        }
    };
    interleave(start(), |store, _| _ = store.prune().unwrap(), hand_over, &["c"]);
}

/// Neither the push nor its base is in any listing of the prune. Only the epoch tells that something was missed.
#[test]
fn a_prune_notices_a_push_that_started_between_its_listings() {
    let (memory, home) = start();
    let (other, machine, calls) = (memory.clone(), home.clone(), AtomicU64::new(0));
    let pruner = memory.hooked(move |verb, name| {
        if (verb, name) == ("list", "snapshots") && calls.fetch_add(1, Ordering::Relaxed) == 0 {
            assert!(machine.push(&other.hooked(refuse_manifests), "b").is_err());
            delete(&other.store(), "a");
        }
        Ok(())
    });
    let packs_of_base = memory.names("packs/");
    pruner.prune().unwrap();
    assert!(packs_of_base.iter().all(|name| memory.contents().contains_key(name)));
}

#[test]
fn two_deletes_harm_no_third_snapshot() {
    let (memory, home) = start();
    ["b", "c"].iter().for_each(|name| push(&memory.store(), &home, name));
    interleave((memory, home), |store, _| delete(store, "a"), |store, _| delete(store, "b"), &["c"]);
}

#[test]
fn a_pull_and_a_verify_survive_the_rewriting_of_their_packs() {
    let command = |store: &Store, home: &Machine| {
        Machine::new().pull_equal(store, "b", home);
        assert_eq!(store.verify(&|_, _| {}).unwrap().damage.len(), 0);
    };
    let (memory, home) = start();
    push(&memory.store(), &home, "b");
    interleave((memory, home), command, |store, _| delete(store, "a"), &["b"]);
}

#[test]
fn a_pull_does_without_a_base_that_is_deleted_and_says_if_its_own_snapshot_is() {
    let command = |store: &Store, home: &Machine| {
        let away = Machine::new();
        match away.pull(store, "b") {
            Ok(_) | Err(Error::Deleted(_) | Error::NoSuchSnapshot(_)) => away.pull_equal(store, "a", home),
            Err(error) => panic!("{error}"),
        }
    };
    let (memory, home) = start();
    push(&memory.store(), &home, "b");
    interleave((memory, home), command, |store, _| delete(store, "b"), &["a"]);
}

#[test]
fn machines_that_push_pull_and_delete_at_once_lose_nothing() {
    let (memory, home) = start();
    let work = |number: u64| {
        let (store, machine) = (memory.store(), Machine::new());
        let base = machine.pull(&store, "a").unwrap();
        machine.fs.rollback(machine.main, base, None).unwrap();
        for round in 0..12 {
            machine.write(&(round % 3).to_string(), 0, &noise(number * 100 + round, 30 * KIB));
            push(&store, &machine, &format!("{number}.{round}"));
            // A prune gives up if pushes start all the time.
            let deleted = (round > 0).then(|| store.delete(&[format!("{number}.{}", round - 1).as_bytes()]));
            assert!(matches!(deleted, None | Some(Ok(_) | Err(Error::NotPruned(_)))));
        }
        machine
    };
    let machines =
        thread::scope(|scope| [0, 1, 2, 3].map(|n| scope.spawn(move || work(n))).map(|it| it.join().unwrap()));
    let store = memory.store();
    machines.iter().zip(0..).for_each(|(origin, number)| home.pull_equal(&store, &format!("{number}.11"), origin));
    assert_eq!(store.verify(&|_, _| {}).unwrap().damage.len(), 0);
}
