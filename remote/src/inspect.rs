//! Listing and verifying. Neither writes to the store.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};

use stratafs_engine::Uuid;
use stratafs_fs::Timestamp;

use crate::error::{Fault, catch_damage};
use crate::manifest::Manifest;
use crate::pack::{Gaps, PackId, PackReader, Ranges};
use crate::usage::Usage;
use crate::{Error, Progress, Result, Store, threads};

/// A snapshot in a store.
#[derive(Debug)]
#[non_exhaustive]
pub struct StoredSnapshot {
    /// The name that it was pushed with.
    pub name: Vec<u8>,
    /// Its identity.
    pub uuid: Uuid,
    /// When it was taken.
    pub created: Timestamp,
    /// Its file data, before compression and sharing.
    pub logical_bytes: u64,
}

/// What a store holds.
#[derive(Debug)]
#[non_exhaustive]
pub struct Listing {
    /// Oldest first.
    pub snapshots: Vec<StoredSnapshot>,
    /// The names of the pushes that are running, or that were interrupted.
    pub unfinished: Vec<Vec<u8>>,
    /// One for each snapshot whose manifest cannot be read.
    pub damage: Vec<Error>,
}

/// What [`Store::verify`] found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Verified {
    /// How many snapshots it checked.
    pub snapshots: usize,
    /// How much it read of their packs.
    pub read_bytes: u64,
    /// What is wrong, once for each object.
    pub damage: Vec<Error>,
    /// The snapshots that cannot be pulled whole because of it, as far as their names can be read.
    pub lost: Vec<Vec<u8>>,
}

impl Store {
    /// The manifests that can be read, oldest first, and the damage of the others.
    fn all_manifests(&self) -> Result<(Vec<Manifest>, Vec<Error>)> {
        let (mut manifests, mut damage) = (Vec::new(), Vec::new());
        for outcome in self.read_manifests(&self.list_manifests()?)? {
            outcome.map_or_else(|error| damage.push(error), |manifest| manifests.push(manifest));
        }
        manifests.sort_by(|a, b| (a.contents.created, &a.name).cmp(&(b.contents.created, &b.name)));
        Ok((manifests, damage))
    }

    /// Lists the snapshots.
    pub fn list(&self) -> Result<Listing> {
        let (leases, (manifests, damage)) = (self.leases()?, self.all_manifests()?);
        let unfinished = leases.into_iter().filter(|(push, _)| manifests.iter().all(|it| it.push != *push));
        let unfinished = unfinished.map(|(_, lease)| lease.name).collect();
        let snapshots = manifests.into_iter().map(|Manifest { name, contents, logical_bytes, .. }| StoredSnapshot {
            name,
            uuid: contents.uuid,
            created: contents.created,
            logical_bytes,
        });
        Ok(Listing { snapshots: snapshots.collect(), unfinished, damage })
    }

    /// Reads and checks every byte of every pack that a snapshot needs.
    pub fn verify(&self, progress: Progress<'_>) -> Result<Verified> {
        let (manifests, damage) = self.all_manifests()?;
        let reader = PackReader::new(self, Gaps::Wide);
        let mut checker = Checker { store: self, reader, progress, checked: HashMap::new(), harmless: Vec::new() };
        let mut verified = Verified { snapshots: manifests.len() + damage.len(), damage, ..Verified::default() };
        checker.find_lost(&manifests, &mut verified)?;
        verified.damage.append(&mut checker.harmless);
        verified.damage.sort_by_cached_key(ToString::to_string);
        verified.damage.dedup_by_key(|error| error.to_string());
        Ok(Verified { read_bytes: checker.reader.fetched_bytes(), ..verified })
    }
}

struct Checker<'a> {
    store: &'a Store,
    reader: PackReader<'a>,
    progress: Progress<'a>,
    /// The sound ranges of each pack that has been read, and its first fault.
    checked: HashMap<PackId, (Ranges, Option<Fault>)>,
    /// The damaged packs of snapshots that can be pulled all the same.
    harmless: Vec<Error>,
}

impl Checker<'_> {
    /// Snapshots share most of their nodes, so they are checked together. A group that fails is halved.
    fn find_lost(&mut self, manifests: &[Manifest], verified: &mut Verified) -> Result<()> {
        let errors = self.check(manifests)?;
        match manifests {
            _ if errors.is_empty() => {}
            // One that has been deleted meanwhile is not damaged.
            [manifest] if !self.store.still_has(manifest)? => verified.snapshots -= 1,
            [manifest] => {
                verified.lost.push(manifest.name.clone());
                verified.damage.extend(errors);
            }
            _ => manifests.chunks(manifests.len().div_ceil(2)).try_for_each(|half| self.find_lost(half, verified))?,
        }
        Ok(())
    }

    /// Returns what keeps any of these snapshots from being pulled.
    fn check(&mut self, manifests: &[Manifest]) -> Result<Vec<Error>> {
        let (mut usage, snapshots) = (Usage::default(), Vec::from_iter(manifests.iter().map(|it| it.contents)));
        if let Err(error) = catch_damage(usage.add_snapshots(self.store, &snapshots))? {
            return Ok(vec![error]);
        }
        self.read_packs(usage.packs.keys().copied().filter(|id| !self.checked.contains_key(id)).collect())?;
        let mut errors = Vec::new();
        for (id, needed) in &usage.packs {
            let (sound, fault) = &self.checked[id];
            if needed.iter().all(|range| sound.contains(&range)) {
                self.harmless.extend(fault.map(|fault| fault.of(id)));
            } else {
                errors.push(fault.unwrap_or(Fault::Incomplete).of(id));
            }
        }
        Ok(errors)
    }

    fn read_packs(&mut self, ids: Vec<PackId>) -> Result<()> {
        let (done, fault_of) = (AtomicU64::new(0), |error| match error {
            Error::Damaged { fault, .. } => fault,
            _ => Fault::Altered,
        });
        let results = threads::map(&ids, threads::PACKS, |&id| {
            let result = match catch_damage(self.reader.check(id))? {
                Ok((sound, outcome)) => (sound, outcome.err().map(fault_of)),
                Err(error) => (Ranges::default(), Some(fault_of(error))),
            };
            // The total is estimated from the packs so far.
            let (count, bytes) = (done.fetch_add(1, Ordering::Relaxed) + 1, self.reader.fetched_bytes());
            (self.progress)(bytes, bytes / count * ids.len() as u64);
            Ok(result)
        })?;
        self.checked.extend(ids.into_iter().zip(results));
        Ok(())
    }
}
