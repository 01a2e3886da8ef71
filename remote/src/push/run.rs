//! The steps of a push, in the order that makes it safe beside `prune`.
//!
//! 1. Create a lease that names the base, or take over that of an earlier attempt.
//! 2. Start a new epoch, and only then check that the base has not been deleted.
//! 3. Upload the packs.
//! 4. Check that the lease is still there, and create the manifest. That one write makes the snapshot appear.
//! 5. Remove the lease.

use std::collections::HashSet;
use std::io::Read;
use std::thread;
use std::time::SystemTime;

use stratafs_fs::Handle;
use stratafs_fs::stream::{FrameReader, Record};

use super::apply::Builder;
use super::parse::Parser;
use crate::image::{Image, LocalSnapshot};
use crate::manifest::{Contents, Lease, Manifest};
use crate::pack::{Gaps, PACKS, PackId, PackReader, PackWriter, PushId};
use crate::seal::random;
use crate::store::lease_object;
use crate::tree::Forest;
use crate::{Error, Progress, Result, Store, base, threads};

/// How often a push starts over because another command got in its way.
const ATTEMPTS: usize = 4;
const CANCELLED: Error = Error::Overtaken("the unfinished push was deleted from the store, or has expired");

/// What a push did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Pushed {
    /// The store had the snapshot already, so nothing was done.
    pub was_present: bool,
    /// The stored snapshot that it was compared with.
    pub base: Option<Vec<u8>>,
    /// The size of the packs that it uploaded.
    pub uploaded_bytes: u64,
}

struct Attempt<'a> {
    store: &'a Store,
    snapshot: &'a LocalSnapshot,
    base: Option<Manifest>,
    push: PushId,
    /// The packs that earlier attempts have stored.
    present: HashSet<PackId>,
    started: SystemTime,
}

impl Store {
    /// Stores a snapshot of `image` under its own name: only what differs from the nearest snapshot that both have.
    ///
    /// If the store or the image stops answering, or this process dies, the next push of the snapshot resumes.
    pub fn push(&self, image: &dyn Image, snapshot: Handle, progress: Progress<'_>) -> Result<Pushed> {
        let snapshots = image.snapshots()?;
        let snapshot = snapshots.iter().find(|it| it.handle == snapshot);
        let snapshot = snapshot.ok_or_else(|| Error::Setup("only a snapshot can be pushed".into()))?;
        let mut candidates = base::nearest_first(&snapshots, snapshot);
        // The store may have this very snapshot under an earlier name.
        candidates.insert(candidates.len().min(1), snapshot);
        let mut attempts = 0;
        while !self.has_snapshot(snapshot)? {
            attempts += 1;
            let base = base::find_stored(self, &candidates, |_| true)?;
            let local_base = base.as_ref().and_then(|base| snapshots.iter().find(|it| it.uuid == base.contents.uuid));
            let attempt = Attempt::begin(self, snapshot, base, attempts == 1)?;
            let error = match attempt.run(image, local_base.map(|base| base.handle), progress) {
                Ok(pushed) => return Ok(pushed),
                Err(error @ (Error::Request(_) | Error::Image(_))) => return Err(error),
                Err(error) => error,
            };
            // Without its lease, a push may find that its base has been pruned. That is no damage.
            let error = if error.is_damage() && self.lease(attempt.push)?.is_none() { CANCELLED } else { error };
            // The first error is the one to report. What cannot be removed now goes with a later prune.
            attempt.abandon().ok();
            if !matches!(error, Error::Overtaken(_)) || attempts == ATTEMPTS {
                return Err(error);
            }
        }
        Ok(Pushed { was_present: true, ..Pushed::default() })
    }

    /// Fails if the snapshot's name is another's.
    fn has_snapshot(&self, snapshot: &LocalSnapshot) -> Result<bool> {
        match self.manifest(&snapshot.name)? {
            Some(stored) if stored.contents.uuid != snapshot.uuid => Err(Error::NameTaken(stored.name)),
            stored => Ok(stored.is_some()),
        }
    }
}

impl<'a> Attempt<'a> {
    fn begin(store: &'a Store, snapshot: &'a LocalSnapshot, base: Option<Manifest>, may_resume: bool) -> Result<Self> {
        let lease = Lease { name: snapshot.name.clone(), uuid: snapshot.uuid, base };
        let earlier = if may_resume { store.leases()? } else { Vec::new() };
        let (push, present) = match earlier.into_iter().find(|(_, earlier)| *earlier == lease) {
            // The lease is never written again: if `prune` has just removed it, its packs are going too.
            Some((push, _)) => {
                let packs = store.objects.list(PACKS)?.into_iter().filter_map(|listed| PackId::parse(&listed.name));
                (push, packs.filter(|pack| pack.push == push).collect())
            }
            None => {
                let push = PushId(u64::from_le_bytes(random()?));
                store.create_record(&lease_object(push), &lease.encode())?;
                (push, HashSet::new())
            }
        };
        Ok(Self { store, snapshot, base: lease.base, push, present, started: SystemTime::now() })
    }

    fn run(&self, image: &dyn Image, base: Option<Handle>, progress: Progress<'_>) -> Result<Pushed> {
        self.store.start_epoch()?;
        if !self.base.as_ref().map_or(Ok(true), |base| self.store.still_has(base))? {
            return Err(Error::Overtaken("the snapshot that this one was compared with has been deleted"));
        }
        let (mut writer, mut reader) = threads::pipe();
        let (manifest, uploaded_bytes) = thread::scope(|scope| {
            let uploader = scope.spawn(move || self.upload(&mut reader, progress));
            let sent = image.send_by_block(self.snapshot.handle, base, &mut writer);
            drop(writer);
            // Whichever side fails first makes the other fail on the pipe.
            match (sent, threads::join(uploader)) {
                (Err(error), Ok(_) | Err(Error::Image(_))) => Err(error.into()),
                (_, uploaded) => uploaded,
            }
        })?;
        self.commit(&manifest)?;
        Ok(Pushed { was_present: false, base: self.base.as_ref().map(|base| base.name.clone()), uploaded_bytes })
    }

    /// Returns the manifest, and the bytes that it uploaded.
    fn upload(&self, stream: &mut dyn Read, progress: Progress<'_>) -> Result<(Manifest, u64)> {
        let (base, mut frames) = (self.base.as_ref(), FrameReader::start(stream)?);
        let identity = (self.snapshot.uuid, base.map(|base| base.contents.uuid));
        let (uuid, created) = match frames.next_record()? {
            Record::Begin { uuid, created, base, .. } if (uuid, base.map(|base| base.0)) == identity => (uuid, created),
            _ => return Err(Error::Overtaken("the snapshots of the image have changed")),
        };
        let mut builder = Builder::new(Forest::new(PackReader::new(self.store, Gaps::Narrow)), self.push, base);
        let mut parser = Parser::new(frames);
        let uploaded_bytes = thread::scope(|scope| {
            let mut packs = PackWriter::new(self.store, scope, self.push, &self.present);
            loop {
                let batch = parser.next_batch(&mut packs, progress)?;
                let is_last = batch.is_last;
                builder.apply_batch(batch, &mut packs)?;
                if is_last {
                    return packs.wait();
                }
            }
        })?;
        parser.frames.finish()?;
        let manifest = Manifest {
            name: self.snapshot.name.clone(),
            push: self.push,
            family: base.map_or(self.push, |base| base.family),
            logical_bytes: builder.logical_bytes,
            contents: Contents { uuid, created, names: builder.names.root, files: builder.files.root },
            ancestors: base.map(Manifest::lineage).unwrap_or_default(),
        };
        Ok((manifest, uploaded_bytes))
    }

    fn commit(&self, manifest: &Manifest) -> Result<()> {
        let (store, object) = (self.store, self.store.manifest_object(&manifest.name));
        if store.lease(self.push)?.is_none() {
            return Err(CANCELLED);
        }
        if !store.create_record(&object, &manifest.encode())? {
            // The manifest is this push's own if the request was retried, or if another process shares the lease.
            // That process may be about to look for the lease, so it is left to expire.
            return if store.still_has(manifest)? { Ok(()) } else { Err(Error::Overtaken("the name has been taken")) };
        }
        // If the lease went at the last moment, the packs may be going too.
        if store.lease(self.push)?.is_none() {
            if store.still_has(manifest)? {
                store.objects.delete(&[object])?;
            }
            return Err(CANCELLED);
        }
        // No other push of this name can finish any more, so what those have stored is freed.
        if store.cancel_pushes(&[&manifest.name], self.started)?.iter().any(|&push| push != self.push) {
            store.prune().ok();
        }
        Ok(())
    }

    fn abandon(&self) -> Result<()> {
        // Another process that shares the lease may have finished, and be about to look for it.
        if self.store.manifest(&self.snapshot.name)?.is_some_and(|stored| stored.push == self.push) {
            return Ok(());
        }
        self.store.objects.delete(&[lease_object(self.push)])?;
        self.store.prune().map(drop)
    }
}
