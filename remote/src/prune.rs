//! Deleting snapshots, and freeing the space that none needs. It takes no lock.
//!
//! A push refers only to its own packs and to what its base refers to. So once no snapshot and no unfinished push needs
//! a range, none ever will again, and it can be freed at any later time by any number of machines. What must be right
//! is the list of those snapshots and pushes, and listings are not atomic:
//!
//! 1. Packs are listed first. A push creates its lease before any pack, so each listed pack has had a lease.
//! 2. Leases are listed before snapshots. A push creates its manifest before it removes its lease, so one is seen.
//! 3. The epoch is read before and after step 2, which is repeated if it has changed. A push that was not seen will
//!    thus start its epoch later, and check its base later still. That base is then one of the snapshots that were
//!    seen, or descends from one.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, SystemTime};

use crate::error::catch_damage;
use crate::manifest::{Contents, Manifest};
use crate::objects::Listed;
use crate::pack::{Gaps, PACK_BYTES, PACKS, PackId, PackReader, PushId};
use crate::store::{LEASES, SNAPSHOTS, lease_object};
use crate::usage::Usage;
use crate::{Error, Result, Store, threads};

/// An unfinished push that has stored nothing for this long is given up.
const LEASE_TIME: Duration = Duration::from_secs(7 * 24 * 3600);
/// How often the snapshots are listed and walked, if pushes or other prunes keep getting in the way.
const ATTEMPTS: usize = 20;

/// All that is in use at one moment.
struct Roots {
    /// The snapshots, and the bases of the unfinished pushes.
    manifests: Vec<Manifest>,
    unfinished: HashSet<PushId>,
}

fn has_expired(time: SystemTime) -> bool {
    time.elapsed().is_ok_and(|age| age > LEASE_TIME)
}

impl Store {
    /// Deletes snapshots, or unfinished pushes, and then [prunes](Self::prune). An unknown name stops it all.
    pub fn delete(&self, names: &[&[u8]]) -> Result<u64> {
        let leases = self.leases()?;
        threads::map(names, threads::REQUESTS, |&name| match catch_damage(self.manifest(name))? {
            Ok(None) if leases.iter().all(|(_, lease)| lease.name != name) => Err(Error::NoSuchSnapshot(name.into())),
            // A damaged snapshot can be deleted too.
            _ => Ok(()),
        })?;
        self.cancel_pushes(names, SystemTime::now())?;
        self.objects.delete(&names.iter().map(|name| self.manifest_object(name)).collect::<Vec<_>>())?;
        self.prune().map_err(|error| Error::NotPruned(Box::new(error)))
    }

    /// Frees the space that no snapshot needs, and returns how many bytes that was. It frees nothing while the metadata
    /// of any snapshot is damaged, since nothing then says what that one needs.
    pub fn prune(&self) -> Result<u64> {
        let listed = self.objects.list(PACKS)?.into_iter();
        let packs: Vec<_> = listed.filter_map(|listed| Some((PackId::parse(&listed.name)?, listed))).collect();
        self.expire_leases(&packs)?;
        let (usage, unfinished) = self.find_usage()?;
        let settled = packs.iter().filter(|(id, _)| !unfinished.contains(&id.push));
        let (used, unused): (Vec<_>, Vec<_>) = settled.partition(|(id, _)| usage.packs.contains_key(id));
        self.objects.delete(&unused.iter().map(|(_, listed)| listed.name.clone()).collect::<Vec<_>>())?;

        let reader = PackReader::new(self, Gaps::Narrow);
        let saved = threads::map(&used, threads::PACKS, |(id, listed)| {
            let live = &usage.packs[id];
            if live.iter().map(|range| range.len()).sum::<usize>() > PACK_BYTES as usize / 20 * 19 {
                return Ok(0);
            }
            // A damaged pack is left for `verify` to report. A missing one has gone with another prune.
            let Ok(Some(object)) = catch_damage(reader.compacted(*id, live))? else { return Ok(0) };
            let saved_bytes = listed.bytes.saturating_sub(object.len() as u64);
            self.objects.write(&listed.name, object).map(|()| saved_bytes)
        })?;

        let known: HashSet<_> = usage.packs.keys().map(|id| id.push).chain(unfinished).collect();
        let abandoned: HashSet<_> = unused.iter().map(|(id, _)| id.push).filter(|push| !known.contains(push)).collect();
        let is_stale = |name: &str, modified| {
            has_expired(modified) || PackId::parse(name).is_some_and(|id| abandoned.contains(&id.push))
        };
        [PACKS, SNAPSHOTS, LEASES]
            .iter()
            .try_for_each(|directory| self.objects.delete_unfinished(directory, &is_stale))?;
        Ok(unused.iter().map(|(_, listed)| listed.bytes).chain(saved).fold(0, u64::saturating_add))
    }

    fn expire_leases(&self, packs: &[(PackId, Listed)]) -> Result<()> {
        let leases = self.list_leases()?.into_iter();
        let mut active: HashMap<_, _> = leases.map(|(push, listed)| (push, listed.modified)).collect();
        for (id, listed) in packs {
            active.entry(id.push).and_modify(|time| *time = listed.modified.max(*time));
        }
        let expired = active.into_iter().filter(|(_, time)| has_expired(*time)).map(|(push, _)| lease_object(push));
        self.objects.delete(&expired.collect::<Vec<_>>())
    }

    /// What the snapshots use, and the pushes whose packs must all stay.
    fn find_usage(&self) -> Result<(Usage, HashSet<PushId>)> {
        let mut failed: Option<(HashSet<PushId>, Error)> = None;
        for _ in 0..ATTEMPTS {
            let Some(Roots { manifests, unfinished }) = self.find_roots()? else { continue };
            let pushes: HashSet<_> = manifests.iter().map(|manifest| manifest.push).collect();
            // Another machine may have deleted and pruned a snapshot during the walk. If none has gone, it is damage.
            if let Some((_, error)) = failed.take_if(|(earlier, _)| earlier.is_subset(&pushes)) {
                return Err(error);
            }
            let (mut usage, snapshots) = (Usage::default(), Vec::from_iter(manifests.iter().map(|it| it.contents)));
            if let Err(error) = catch_damage(usage.add_snapshots(self, &snapshots))? {
                failed = Some((pushes, error));
                continue;
            }
            // The trees of deleted ancestors only make some pulls cheaper, and a pull does without them if need be.
            let ancestors: Vec<Contents> = manifests.into_iter().flat_map(|manifest| manifest.ancestors).collect();
            catch_damage(usage.add_trees(self, &ancestors))?.ok();
            return Ok((usage, unfinished));
        }
        Err(Error::Overtaken("the store keeps changing"))
    }

    /// `None` if a push started meanwhile.
    fn find_roots(&self) -> Result<Option<Roots>> {
        let epoch = self.epoch()?;
        let leases = self.leases()?;
        let mut manifests = self.read_manifests(&self.list_manifests()?)?.into_iter().collect::<Result<Vec<_>>>()?;
        if self.epoch()? != epoch {
            return Ok(None);
        }
        let unfinished = leases.iter().map(|(push, _)| *push).collect();
        manifests.extend(leases.into_iter().filter_map(|(_, lease)| lease.base));
        Ok(Some(Roots { manifests, unfinished }))
    }
}
