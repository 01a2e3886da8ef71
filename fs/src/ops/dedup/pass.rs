//! One pass over the blocks that all versions have gained since the last run.
//!
//! Snapshots come first: they cannot change, so theirs are the copies to keep. Each version is compared with a
//! neighbour in the version tree, and only the blocks that differ are looked up. Duplicates come in runs, so after a
//! hit the block that follows the one found is tried before the index is.

use std::collections::HashSet;

use stratafs_engine::Error as EngineError;
use stratafs_engine::check::{Replaced, Step, WindowChange, WindowChanges, steps};
use stratafs_engine::wb::{Storage, WbTree};
use stratafs_engine::{BLOCK_BYTES, Block};

use super::place::{PLACE_WORDS, Place, Prober, WINDOW_BLOCKS};
use super::report::DedupReport;
use super::share::Sharer;
use super::small::SmallFiles;
use crate::volume::Volume;
use crate::volume::globals::NamedVersion;
use crate::{Result, VersionKind};

/// The memory for each of the three things that a pass sorts.
const MEMORY_BYTES: usize = 16 << 20;
/// The index is rebuilt only if at least this many lookups found an entry whose block has gone.
const MIN_STALE_BLOCKS: u64 = 256;

pub(super) enum Outcome {
    Complete {
        first_new_birth: u64,
    },
    /// It was cancelled, or concurrent changes made it skip blocks, so the next pass must look at the same blocks.
    Partial,
    /// Many lookups found an entry whose block has gone, so other copies of those blocks may have been missed.
    Stale,
}

/// Removes from the index each checksum whose place no longer has it.
pub(super) fn drop_stale(volume: &Volume, index: &mut WbTree<impl Storage, PLACE_WORDS>) -> Result<()> {
    let mut prober = Prober::new(volume);
    Ok(index.retain(|checksum, &words| Ok(prober.locate(Place::from(words), checksum).is_some()))?)
}

pub(super) struct Pass<'a, S: Storage> {
    volume: &'a Volume,
    index: &'a mut WbTree<S, PLACE_WORDS>,
    births: std::ops::Range<u64>,
    progress: &'a dyn Fn(u64, u64) -> bool,
    done_bytes: u64,
    total_bytes: u64,
    prober: Prober<'a>,
    sharer: Sharer<'a>,
    small: SmallFiles,
    /// The last checksum that had a copy, and where.
    last_hit: Option<(u64, Place)>,
    examined_blocks: u64,
    stale_blocks: u64,
    cancelled: bool,
}

impl<'a, S: Storage> Pass<'a, S> {
    /// Adds what it does to `report`.
    pub(super) fn run(
        volume: &'a Volume,
        index: &'a mut WbTree<S, PLACE_WORDS>,
        first_new_birth: u64,
        progress: &'a dyn Fn(u64, u64) -> bool,
        report: &mut DedupReport,
    ) -> Result<Outcome> {
        let (replaced, space) = (Replaced::new(&volume.engine, MEMORY_BYTES), volume.engine.space());
        let mut pass = Self {
            volume,
            index,
            births: first_new_birth..replaced.first_later_birth(),
            progress,
            done_bytes: 0,
            total_bytes: space.total_bytes - space.free_bytes,
            prober: Prober::new(volume),
            sharer: Sharer::new(volume, replaced),
            small: SmallFiles::new(MEMORY_BYTES),
            last_hit: None,
            examined_blocks: 0,
            stale_blocks: 0,
            cancelled: false,
        };
        let saw_all = pass.walk_all()?;
        if !pass.cancelled {
            let (done_bytes, total_bytes) = (pass.done_bytes, pass.total_bytes.max(pass.done_bytes));
            pass.small.share(volume, pass.index, &mut pass.prober, &mut pass.sharer, || {
                pass.cancelled = !progress(done_bytes, total_bytes);
                !pass.cancelled
            })?;
        }
        report.examined_bytes += pass.examined_blocks * BLOCK_BYTES as u64;
        report.cancelled = pass.cancelled;
        let shared_all = pass.sharer.finish(report)?;
        let is_stale = first_new_birth > 0 && pass.stale_blocks >= MIN_STALE_BLOCKS.max(pass.examined_blocks / 8);
        Ok(match (pass.cancelled, is_stale) {
            (false, true) => Outcome::Stale,
            (false, false) if saw_all && shared_all => Outcome::Complete { first_new_birth: pass.births.end },
            _ => Outcome::Partial,
        })
    }

    /// Reports progress, and returns whether to go on.
    fn goes_on(&mut self) -> bool {
        self.cancelled = self.cancelled || !(self.progress)(self.done_bytes, self.total_bytes.max(self.done_bytes));
        !self.cancelled
    }

    /// Walks every named version. Returns false if one was deleted or moved before its walk ended.
    fn walk_all(&mut self) -> Result<bool> {
        let (engine, names) = (&self.volume.engine, self.volume.globals()?.names_by_version()?);
        let is = |kind, version| names.get(&version).is_some_and(|named| named.kind == kind);
        let snapshots = steps(engine, |version| is(VersionKind::Snapshot, version));
        let all = steps(engine, |version| names.contains_key(&version));
        let mut saw_all = all.len() == names.len();
        // Versions that still hold duplicate blocks. A branch may have inherited those, so it is walked whole and not
        // just where it differs from such a version.
        let mut with_duplicates = HashSet::new();
        for mut step in
            snapshots.into_iter().chain(all.into_iter().filter(|step| is(VersionKind::Branch, step.version)))
        {
            let named = &names[&step.version];
            let inherits = step.base.is_some_and(|base| with_duplicates.contains(&base));
            if inherits && named.kind == VersionKind::Branch {
                step.base = None;
            }
            if let Some(base) = step.base.filter(|&base| is(VersionKind::Branch, base)) {
                self.small.note_heir(names[&base].handle, named.handle);
            }
            let has_copies = self.walk(step, named)?;
            // A branch that is compared with this one must see which blocks this one has given up.
            self.sharer.flush()?;
            saw_all &= has_copies.is_some();
            if has_copies.is_none() || named.kind == VersionKind::Snapshot && (inherits || has_copies == Some(true)) {
                with_duplicates.insert(step.version);
            }
        }
        Ok(saw_all)
    }

    /// Returns whether any block had a copy elsewhere, or `None` if the walk did not reach the end.
    fn walk(&mut self, step: Step, named: &NamedVersion) -> Result<Option<bool>> {
        let mut windows = WindowChanges::recorded(&self.volume.engine, step, MEMORY_BYTES)?;
        let mut has_copies = false;
        while self.goes_on() {
            // The batch's view is dropped here, since transactions may have to wait for space that it would hold.
            let changes = match windows.next_batch() {
                Ok(Some(batch)) => batch.changes,
                Ok(None) => return Ok(Some(has_copies)),
                Err(EngineError::NoSuchVersion(_)) => break,
                Err(error) => return Err(error.into()),
            };
            for change in &changes {
                has_copies |= self.examine(named, change)?;
            }
        }
        Ok(None)
    }

    fn examine(
        &mut self,
        named: &NamedVersion,
        WindowChange { object, index, old, new }: &WindowChange,
    ) -> Result<bool> {
        let is_branch = named.kind == VersionKind::Branch;
        let first = Place { handle: named.handle, inode: *object, block: index.saturating_mul(WINDOW_BLOCKS) };
        if new.is_inline() {
            return if is_branch { self.small.add(first, new).map(|()| false) } else { Ok(false) };
        }
        let mut has_copies = false;
        for block in (0..WINDOW_BLOCKS as usize).filter(|&block| !new.same_storage(block, old, block)) {
            let Block::Data { checksum } = new.block(block) else { continue };
            self.done_bytes += BLOCK_BYTES as u64;
            if !new.birth(block).is_some_and(|birth| self.births.contains(&birth)) {
                continue;
            }
            let place = first.plus(block as u64);
            match self.find_copy(place, checksum, new.location(block))? {
                Some((_, location)) if Some(location) == new.location(block) => continue,
                Some((source, _)) => {
                    has_copies = true;
                    if is_branch {
                        self.sharer.add(source, place)?;
                    }
                }
                None => self.index.insert(checksum, place.into())?,
            }
            self.examined_blocks += 1;
        }
        Ok(has_copies)
    }

    /// A place that has a checksum, and where it is stored. It may be `place` itself.
    fn find_copy(&mut self, place: Place, checksum: u64, own: Option<u64>) -> Result<Option<(Place, u64)>> {
        let guess = match self.last_hit {
            Some((last, source)) if last == checksum => Some(source),
            // Within one file, the next block may be one that has yet to be examined.
            Some((_, source)) if (source.handle, source.inode) != (place.handle, place.inode) => Some(source.plus(1)),
            _ => None,
        };
        let mut found = guess.and_then(|guess| Some((guess, self.prober.locate(guess, checksum)?)));
        // A block that was inherited from a snapshot is no copy of itself, and may well have one elsewhere.
        found.take_if(|(guess, location)| {
            (guess.inode, guess.block, Some(*location)) == (place.inode, place.block, own)
        });
        if found.is_none()
            && let Some(recorded) = self.index.get(checksum)?.map(Place::from)
        {
            // When a snapshot is deleted, its files mostly live on in the branch.
            let mut places = [recorded, Place { handle: place.handle, ..recorded }].into_iter();
            found = places.find_map(|source| Some((source, self.prober.locate(source, checksum)?)));
            self.stale_blocks += u64::from(found.is_none());
            if let Some((source, _)) = found.filter(|&(source, _)| source != recorded) {
                self.index.insert(checksum, source.into())?;
            }
        }
        self.last_hit = found.map(|(source, _)| (checksum, source));
        Ok(found)
    }
}

impl From<Place> for [u64; PLACE_WORDS] {
    fn from(place: Place) -> Self {
        [place.handle.0.into(), place.inode.0, place.block]
    }
}
