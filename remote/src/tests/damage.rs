//! What comes from a store is untrusted.

use std::collections::HashSet;
use std::sync::Arc;
use std::thread;

use super::machine::{KIB, MIB, Machine, noise};
use super::memory::Memory;
use crate::manifest::Manifest;
use crate::objects::Objects;
use crate::pack::{Gaps, PackReader, PackWriter, PushId, Series};
use crate::tree::{Diff, Draft, Forest};
use crate::{Error, Store};

const SECRET: &[u8] = b"correct horse";

fn open(memory: &Memory, secret: Option<&[u8]>) -> crate::Result<Store> {
    Store::open_or_create(Arc::new(memory.clone()), secret)
}

/// Pushes `first`, and `second`, which needs all of its data.
fn push_two(store: &Store) -> Machine {
    let home = Machine::new();
    for (name, seed) in [("first", 1), ("second", 2)] {
        home.write(&format!("file of {name}"), 0, &noise(seed, 100 * KIB));
        home.push(store, name).unwrap();
    }
    home
}

#[test]
fn every_object_that_is_missing_cut_altered_or_swapped_is_found_and_leaves_nothing() {
    for secret in [None, Some(SECRET)] {
        let (memory, away) = (Memory::new(), Machine::new());
        let store = open(&memory, secret).unwrap();
        let (home, before, good) = (push_two(&store), away.footprint(), memory.contents().clone());
        let names = [memory.names("packs/"), memory.names("snapshots/")].concat();
        for name in &names {
            let bytes = &good[name].0;
            let flipped = |at: usize| [&bytes[..at], &[bytes[at] ^ 1], &bytes[at + 1..]].concat();
            let mut faults = vec![Vec::new(), bytes[..bytes.len() / 2].to_vec(), bytes[..bytes.len() - 1].to_vec()];
            faults.extend([0, 16, 21, bytes.len() / 2, bytes.len() - 1].map(flipped));
            faults.extend(names.iter().filter(|other| *other != name).map(|other| good[other].0.clone()));
            faults.push([&bytes[..], &[0]].concat());
            // A manifest that is missing is a snapshot that was deleted.
            for fault in faults.into_iter().map(Some).chain(name.starts_with("packs/").then_some(None)) {
                memory.delete(std::slice::from_ref(name)).unwrap();
                if let Some(fault) = fault {
                    memory.write(name, fault).unwrap();
                }
                let verified = store.verify(&|_, _| {}).unwrap();
                assert!(verified.damage.iter().any(|error| error.to_string().contains(name)), "{name}: {verified:?}");
                for snapshot in ["first", "second"] {
                    match away.pull(&store, snapshot) {
                        Ok(pulled) => {
                            assert_eq!(away.describe(snapshot), home.describe(snapshot));
                            away.fs.delete_version(pulled).unwrap();
                        }
                        Err(error) => {
                            assert!(error.to_string().contains(name), "{name}: {error}");
                            assert!(verified.lost.contains(&snapshot.into()) || name.starts_with("snapshots/"));
                        }
                    }
                    assert_eq!(away.footprint(), before, "{name}");
                }
            }
            *memory.contents() = good.clone();
        }
    }
}

#[test]
fn damage_late_in_a_pull_frees_what_had_arrived() {
    let (memory, home, away) = (Memory::new(), Machine::new(), Machine::new());
    let (store, before) = (memory.store(), away.footprint());
    home.write("large", 0, &noise(1, 41 * MIB));
    home.push(&store, "a").unwrap();
    memory.contents().retain(|name, _| !name.ends_with("-10"));
    assert!(away.pull(&store, "a").unwrap_err().to_string().ends_with("-10 is missing"));
    assert_eq!(away.footprint(), before);
}

#[test]
fn a_key_hides_names_and_data_and_must_be_the_right_one() {
    let (plain, encrypted) = (Memory::new(), Memory::new());
    for (memory, secret) in [(&plain, None), (&encrypted, Some(SECRET))] {
        push_two(&open(memory, secret).unwrap());
        for text in [&b"second"[..], &noise(1, 100 * KIB)[5000..5020]] {
            let shows = |bytes: &[u8]| bytes.windows(text.len()).any(|window| window == text);
            assert_eq!(memory.contents().values().any(|(bytes, _)| shows(bytes)), secret.is_none());
        }
    }
    let before = encrypted.contents().clone();
    assert!(matches!(open(&encrypted, Some(b"another")), Err(Error::WrongKey)));
    assert!(matches!(open(&encrypted, None), Err(Error::KeyNeeded)));
    assert!(matches!(open(&plain, Some(SECRET)), Err(Error::NotEncrypted)));
    assert!(*encrypted.contents() == before);
}

#[test]
fn a_config_that_is_missing_or_changed_is_refused_and_never_replaced() {
    let memory = Memory::new();
    push_two(&memory.store());
    let good = memory.contents()["config"].0.clone();
    for at in 0..good.len() {
        for bytes in [good[..at].to_vec(), [&good[..at], &[good[at] ^ 2], &good[at + 1..]].concat()] {
            memory.write("config", bytes).unwrap();
            assert!(matches!(open(&memory, None), Err(Error::Damaged { .. } | Error::NewerLayout(_))), "{at}");
        }
    }
    memory.delete(&["config".into()]).unwrap();
    assert_eq!(open(&memory, None).err().unwrap().to_string(), "the object config is missing");
}

#[test]
fn damaged_snapshots_stop_pruning_until_they_are_deleted() {
    let memory = Memory::new();
    let store = memory.store();
    let (home, other) = (push_two(&store), Machine::new());
    other.write("other", 0, &noise(3, 100 * KIB));
    other.push(&store, "other").unwrap();
    memory.write(&store.manifest_object(b"second"), b"junk".into()).unwrap();
    let packs = memory.names("packs/");
    assert!(matches!(store.delete(&[b"other"]), Err(Error::NotPruned(_))));
    assert_eq!((memory.names("packs/"), store.list().unwrap().damage.len()), (packs, 1));
    assert!(store.delete(&[b"second"]).unwrap() > 200 * KIB);
    home.push(&store, "second").unwrap();
    Machine::new().pull_equal(&store, "second", &home);
}

/// Whoever can write to a store that has no key can give any records good checksums.
#[test]
fn forged_records_give_an_error_or_a_readable_snapshot() {
    let (memory, home, away) = (Memory::new(), Machine::new(), Machine::new());
    let (store, mut rng, present) = (memory.store(), fastrand::Rng::with_seed(5), HashSet::new());
    for name in ["base", "next"] {
        home.churn(&mut rng, 50);
        home.push(&store, name).unwrap();
    }
    away.pull(&store, "base").unwrap();
    let (before, good, mut accepted) = (away.footprint().0, store.manifest(b"next").unwrap().unwrap(), 0);
    let mut forest = Forest::new(PackReader::new(&store, Gaps::Wide));
    let records = Diff::new(None, good.contents.files).next_batch(&mut forest).unwrap();
    for round in 0..300 {
        let (mut draft, [one, other]) =
            (Draft::new(good.contents.files), [(); 2].map(|()| rng.choice(&records).unwrap()));
        let (mut key, mut value) = (one.key.clone(), one.new.clone().unwrap());
        let mut alter = |bytes: &mut Vec<u8>| {
            let (at, limit) = (rng.usize(..=bytes.len()), [4, u8::MAX][rng.usize(..2)]);
            bytes.splice(at..bytes.len().min(at + 1), [rng.u8(..=limit)]);
        };
        match round % 4 {
            0 => alter(&mut key),
            1 => alter(&mut value),
            2 => value = other.new.clone().unwrap(),
            _ => key = other.key.clone(),
        }
        draft.set(one.key.clone(), None);
        draft.set(key, Some(value));
        thread::scope(|scope| {
            let mut packs = PackWriter::new(&store, scope, PushId(round), &present);
            draft.flush(&mut forest, &mut packs).and_then(|()| packs.close(Series::Nodes)).and_then(|()| packs.wait())
        })
        .unwrap();
        let mut forged = Manifest { name: b"forged".into(), ..good.clone() };
        forged.contents.files = draft.root;
        let (object, mut bytes) = (store.manifest_object(b"forged"), forged.encode());
        if round % 10 == 9 {
            // The name is left as it is.
            let at = rng.usize(7..bytes.len());
            bytes[at] = rng.u8(..);
        }
        memory.write(&object, store.key.seal_whole(&object, &bytes).unwrap()).unwrap();
        if let Ok(pulled) = away.pull(&store, "forged") {
            accepted += away.describe("forged").len().min(1);
            away.fs.delete_version(pulled).unwrap();
        }
        (round % 10 == 0).then(|| store.verify(&|_, _| {}).unwrap());
    }
    assert!((30..290).contains(&accepted), "{accepted}");
    assert_eq!(away.footprint().0, before);
}
