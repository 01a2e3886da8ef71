//! Chooses the base of a pull, and feeds the stream to the image. A pull writes nothing to the store.

use std::collections::HashMap;
use std::io::Write;
use std::thread;

use stratafs_fs::Handle;
use stratafs_fs::stream::{FrameWriter, Record};
use xxhash_rust::xxh3::xxh3_64;

use super::output::Output;
use super::plan::Planner;
use crate::error::catch_damage;
use crate::image::{Image, LocalSnapshot};
use crate::manifest::{Contents, Manifest};
use crate::pack::{Gaps, PackReader};
use crate::tree::Forest;
use crate::usage::Usage;
use crate::{Error, Progress, Result, Store, base, threads};

/// How many bases are tried, if each turns out to be deleted or damaged, before the snapshot is fetched whole.
const BASES: usize = 3;

/// A snapshot that the image has, with its trees in the store.
type Base<'a> = (&'a LocalSnapshot, Contents);

impl Store {
    /// Fetches a snapshot into `image`: only what differs from one that the image has. It appears whole or not at all.
    /// If the image has it already, that one is returned.
    ///
    /// If the store stops answering, or this process dies, the next pull of the snapshot resumes.
    pub fn pull(&self, image: &dyn Image, name: &[u8], progress: Progress<'_>) -> Result<Handle> {
        let manifest = self.manifest(name)?.ok_or_else(|| Error::NoSuchSnapshot(name.into()))?;
        let (mut snapshots, mut failed_bases) = (image.snapshots()?, 0);
        let own =
            |snapshots: &[LocalSnapshot]| Some(snapshots.iter().find(|it| it.uuid == manifest.contents.uuid)?.handle);
        if let Some(present) = own(&snapshots) {
            return Ok(present);
        }
        loop {
            let base = if failed_bases < BASES { self.choose_base(&manifest, &snapshots)? } else { None };
            let error = match self.pull_from(image, &manifest, base, progress) {
                Err(error) if error.is_damage() => error,
                // Another pull of the same snapshot may have finished first.
                Err(error @ Error::Image(_)) => return image.snapshots().ok().and_then(|now| own(&now)).ok_or(error),
                outcome => return outcome,
            };
            if !self.still_has(&manifest)? {
                return Err(Error::Deleted(name.into()));
            }
            let Some((_, contents)) = base else { return Err(error) };
            if catch_damage(Usage::default().add_trees(self, &[contents]))?.is_ok() {
                return Err(error);
            }
            snapshots.retain(|snapshot| snapshot.uuid != contents.uuid);
            failed_bases += 1;
        }
    }

    /// The snapshot that the push started from, or else the related one that is nearest in time.
    fn choose_base<'a>(&self, manifest: &Manifest, snapshots: &'a [LocalSnapshot]) -> Result<Option<Base<'a>>> {
        let by_uuid: HashMap<_, _> = snapshots.iter().map(|snapshot| (snapshot.uuid, snapshot)).collect();
        let with_local = |contents: Contents| Some((*by_uuid.get(&contents.uuid)?, contents));
        if let Some(base) = manifest.ancestors.first().copied().and_then(with_local) {
            return Ok(Some(base));
        }
        let distance = |snapshot: &LocalSnapshot| snapshot.created_seconds.abs_diff(manifest.contents.created.seconds);
        let mut candidates = Vec::from_iter(snapshots);
        candidates.sort_by_key(|snapshot| distance(snapshot));
        let stored = base::find_stored(self, &candidates, |stored| stored.family == manifest.family)?;
        let known = manifest.ancestors.iter().copied().chain(stored.map(|stored| stored.contents));
        Ok(known.filter_map(with_local).min_by_key(|(snapshot, _)| distance(snapshot)))
    }

    fn pull_from(
        &self,
        image: &dyn Image,
        manifest: &Manifest,
        base: Option<Base<'_>>,
        progress: Progress<'_>,
    ) -> Result<Handle> {
        // The records of the stream follow from just these.
        let plan = (env!("CARGO_PKG_VERSION"), manifest.contents, base.map(|(_, contents)| contents));
        let token = xxh3_64(format!("{plan:?}").as_bytes());
        let skipped = image.resume_point(token)?;
        let (mut writer, mut reader) = threads::pipe();
        let outcome = thread::scope(|scope| {
            let fetcher = scope.spawn(move || self.write_stream(manifest, base, skipped, &mut writer, progress));
            let received = image.receive_resumable(token, skipped, &mut reader);
            drop(reader);
            // Whichever side fails first makes the other fail on the pipe.
            match threads::join(fetcher) {
                Ok(()) | Err(Error::Image(_)) => Ok(received?),
                Err(error) => Err(error),
            }
        });
        if outcome.as_ref().is_err_and(Error::is_damage) {
            image.discard_received(token)?;
        }
        outcome
    }

    fn write_stream(
        &self,
        manifest: &Manifest,
        base: Option<Base<'_>>,
        skipped: u64,
        out: &mut dyn Write,
        progress: Progress<'_>,
    ) -> Result<()> {
        let (Contents { uuid, created, .. }, mut frames) = (manifest.contents, FrameWriter::start(out)?);
        let base_identity = base.map(|(snapshot, _)| (snapshot.uuid, &snapshot.name[..]));
        frames.push(&Record::Begin { uuid, created, name: &manifest.name, base: base_identity });
        // The image may refuse it, as when the name is taken, before any data is fetched.
        frames.flush()?;
        let reader = || PackReader::new(self, if base.is_some() { Gaps::Narrow } else { Gaps::Wide });
        let output = Output::new(frames, reader(), skipped, progress);
        Planner::run(Forest::new(reader()), output, base.as_ref().map(|(_, contents)| contents), &manifest.contents)
    }
}
