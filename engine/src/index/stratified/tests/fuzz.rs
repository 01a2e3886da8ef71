//! Catalog records, heads and leaves that pass their checksums and make no sense give errors, and never a panic or a
//! loop.

use fastrand::Rng;

use super::super::head::{Head, LeafIndex};
use super::super::ids::SegmentId;
use super::super::parity;
use super::super::segment::{Body, Segment, Stored};
use super::*;
use crate::store::Purpose;
use crate::types::checksum;

/// Several levels, forks, inline segments and a compaction under way.
fn varied() -> Rig {
    let mut rig = Rig::new(IndexConfig { paranoid: false, ..CONFIG });
    for half in 0..2 {
        (0..40).for_each(|number| rig.put(ROOT, 2 * number + half, &[1; 2000]));
        rig.checkpoint();
    }
    rig.work(Effort::Routine);
    let mut parent = ROOT;
    for step in 0..6 {
        let child = rig.branch(parent);
        (0..1 + step * step).for_each(|number| rig.put(child, number, &[step as u8; 10]));
        rig.delete(child, 70 + step);
        parent = if step % 2 == 0 { child } else { parent };
        if step % 3 == 0 {
            rig.checkpoint();
        }
    }
    rig.reopen();
    assert!(rig.is_merging());
    rig
}

fn mutate(rng: &mut Rng, bytes: &mut [u8]) {
    for _ in 0..rng.usize(1..4) {
        let byte = &mut bytes[rng.usize(..bytes.len())];
        *byte = match rng.u8(..4) {
            0 => byte.wrapping_add(1),
            1 => byte.wrapping_sub(1),
            2 => rng.u8(..4),
            _ => rng.u8(..),
        };
    }
}

/// Does everything that can be done to an index, and returns whether it found fault.
fn exercise(index: &Stratified) -> bool {
    let mut is_faulty = false;
    is_faulty |= index.verify(&mut |finding| is_faulty |= !matches!(finding, Finding::Uses(_))).is_err();
    for _ in 0..2 {
        for reader in (0..9).filter_map(|version| index.reader(Version(version)).ok()) {
            (0..80).step_by(9).for_each(|number| drop(reader.get(&key(number))));
            let mut scan = reader.scan(&[], &[u8::MAX]);
            assert!((0..1000).any(|_| matches!(scan.next(), Ok(None))));
        }
        assert!((0..100).any(|_| !matches!(index.work(Effort::Thorough), Ok(Progress::Worked))));
    }
    drop((index.drop_lost(), index.stats()));
    is_faulty
}

#[test]
fn a_mangled_catalog_is_refused_or_harmless() {
    let whole = varied();
    let (mut refused, mut faulted) = (0, 0);
    for seed in 0..2000 {
        let mut rng = Rng::with_seed(seed);
        let mut entries: Vec<_> =
            whole.catalog.index_entries().into_iter().map(|(key, value)| (key.to_vec(), value.to_vec())).collect();
        let victim = rng.usize(..entries.len());
        match rng.u8(..10) {
            0 => drop(entries.remove(victim)),
            1 => mutate(&mut rng, &mut entries[victim].0),
            _ => mutate(&mut rng, &mut entries[victim].1),
        }
        let entries: Vec<_> = entries.iter().map(|(key, value)| (&key[..], &value[..])).collect();
        match Stratified::open(whole.crashed().store, CONFIG, &entries) {
            Ok(index) => faulted += usize::from(exercise(&index)),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 500 && faulted > 200, "{refused} refused, {faulted} faulted");
}

/// A copy of a segment with some bytes changed, and with checksums and parity to match.
fn forge(rig: &Rig, segment: &Segment, stored: &Stored, rng: &mut Rng) -> Segment {
    let mut bytes = rig.store.read(&stored.placement).unwrap()[..stored.head.end as usize].to_vec();
    let Head { leaves: old, filter } = Head::decode(&bytes[stored.head.bytes()], stored.head.start).unwrap();
    if rng.bool() {
        mutate(rng, &mut bytes[stored.head.bytes()]);
    } else {
        mutate(rng, &mut bytes[..stored.head.start as usize]);
        let mut leaves = LeafIndex::default();
        for leaf in 0..old.len() {
            let mut span = old.span(leaf);
            span.checksum = checksum(&bytes[span.bytes()]);
            leaves.push(old.separator(leaf).unwrap(), span);
        }
        bytes.truncate(stored.head.start as usize);
        Head { leaves, filter }.encode(&mut bytes);
    }
    let blocks = parity::protect(&bytes);
    let mut forged = Stored {
        placement: rig.store.allocate(stored.placement.blocks(), Purpose::Background).unwrap(),
        head: stored.head,
    };
    forged.head.checksum = checksum(&bytes[stored.head.bytes()]);
    rig.store.write(&[(&forged.placement, &blocks)]).unwrap();
    let (first_key, last_key) = (segment.first_key.clone(), segment.last_key.clone());
    Segment { id: SegmentId(u64::MAX), first_key, last_key, body: Body::Stored(forged) }
}

#[test]
fn mangled_leaves_and_heads_are_errors_or_harmless() {
    let mut whole = Rig::new(CONFIG);
    let mut tip = ROOT;
    for step in 0..7 {
        (0..80).for_each(|number| whole.put(tip, number * (1 + step % 2), &[]));
        tip = whole.branch(Version(tip.0.div_ceil(2)));
    }
    (0..60).for_each(|_| {
        let child = whole.branch(ROOT);
        whole.put(child, 9, &[]);
    });
    whole.reopen();
    let mut faulted = 0;
    for seed in 0..1000 {
        let rig = whole.crashed();
        let array = rig.arrays().remove(0);
        let segment = &array.segments[0];
        let forged = forge(&rig, segment, segment.stored().unwrap(), &mut Rng::with_seed(seed));
        Arc::make_mut(&mut rig.index.state.write().arrays.get_mut(&array.id).unwrap().array).segments[0] =
            Arc::new(forged);
        faulted += usize::from(exercise(&rig.index));
    }
    assert!(faulted > 500, "{faulted}");
}
