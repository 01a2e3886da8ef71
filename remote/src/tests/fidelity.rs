//! What is pulled is what was pushed.

use super::machine::{MIB, Machine, noise};
use super::memory::Memory;
use crate::Error;

/// `STRATAFS_SEEDS=0..500` runs more.
fn seeds() -> std::ops::Range<u64> {
    let seeds = std::env::var("STRATAFS_SEEDS").unwrap_or("0..4".into());
    seeds.split_once("..").map(|(first, end)| first.parse().unwrap()..end.parse().unwrap()).unwrap()
}

/// Machines roll back, change, push, pull and delete at random, so that pulls go forwards, backwards and sideways.
#[test]
fn any_snapshot_arrives_exactly_whatever_the_image_has() {
    for seed in seeds() {
        let (memory, mut rng) = (Memory::new(), fastrand::Rng::with_seed(seed));
        let (store, machines, mut stored) = (memory.store(), [(); 3].map(|()| Machine::new()), Vec::new());
        machines[0].churn(&mut rng, 60);
        for step in 0..30 {
            let (machine, name) = (&machines[if step == 0 { 0 } else { rng.usize(..3) }], step.to_string());
            for _ in 0..stored.len().min(2) {
                let (name, description): &(String, String) = &stored[rng.usize(..stored.len())];
                let pulled = machine.pull(&store, name).unwrap();
                assert_eq!(machine.describe(name), *description, "seed {seed}, step {step}");
                match rng.u8(..3) {
                    0 => machine.fs.delete_version(pulled).unwrap(),
                    _ => machine.fs.rollback(machine.main, pulled, None).map(drop).unwrap(),
                }
            }
            let count = rng.usize(..25);
            machine.churn(&mut rng, count);
            machine.push(&store, &name).unwrap();
            stored.push((name.clone(), machine.describe(&name)));
            if rng.u8(..3) == 0 {
                store.delete(&[stored.swap_remove(rng.usize(..stored.len())).0.as_bytes()]).unwrap();
            }
        }
        let verified = store.verify(&|_, _| {}).unwrap();
        assert_eq!((verified.snapshots, verified.damage.len()), (stored.len(), 0), "seed {seed}");
        stored.iter().for_each(|(name, _)| _ = store.delete(&[name.as_bytes()]).unwrap());
        assert_eq!(memory.names(""), ["config", "epoch"], "seed {seed}");
    }
}

#[test]
fn a_name_belongs_to_one_snapshot_and_repeating_a_command_does_nothing() {
    let (memory, one, other) = (Memory::new(), Machine::new(), Machine::new());
    let store = memory.store();
    one.write("data", 0, &noise(1, MIB));
    assert!(!one.push(&store, "a").unwrap().was_present && one.push(&store, "a").unwrap().was_present);
    assert!(matches!(other.push(&store, "a"), Err(Error::NameTaken(_))));
    assert!(other.pull(&store, "a").unwrap_err().to_string().contains("already exists"));
    assert!(matches!(other.pull(&store, "b"), Err(Error::NoSuchSnapshot(_))));
    assert!(matches!(store.delete(&[b"b"]), Err(Error::NoSuchSnapshot(_))));
    assert_eq!(one.pull(&store, "a").ok(), one.named("a"));
    assert!(store.push(&one.fs, one.main, &|_, _| {}).is_err());
    let listing = store.list().unwrap();
    let listed: Vec<_> = listing.snapshots.iter().map(|it| (&it.name[..], it.logical_bytes)).collect();
    assert_eq!((&listed[..], listing.unfinished.len()), (&[(&b"a"[..], MIB)][..], 0));
}

#[test]
fn a_huge_sparse_file_of_many_extents_arrives_and_is_replaced() {
    let (store, home, away) = (Memory::new().store(), Machine::new(), Machine::new());
    (0..6000).for_each(|step| home.write("sparse", step * 8192 + ((step / 3000) << 50), &noise(step, 4096)));
    home.push(&store, "a").unwrap();
    (0..6000).for_each(|step| home.write("sparse", step * 8192 + 100, &noise(!step, 10)));
    home.push(&store, "b").unwrap();
    away.pull_equal(&store, "b", &home);
    away.pull_equal(&store, "a", &home);
}
