//! One walk over the new blocks of all versions.
//!
//! Snapshots come first. They cannot change, so their blocks are the ones to keep. Each version is compared with a
//! neighbour, and only what differs is looked up. Copies come in runs, so after a hit the block that follows its source
//! is tried before the index.

use std::collections::HashSet;

use stratafs_engine::check::{Replaced, Step, WindowChange, WindowChanges, steps};
use stratafs_engine::wb::{Storage, WbTree};
use stratafs_engine::{BLOCK_BYTES, Block, Error, Object, Window};

use super::share::{Place, Sharer, WINDOW_BLOCKS};
use super::small::SmallFiles;
use super::{DedupReport, PLACE_WORDS};
use crate::{Filesystem, Handle, NamedVersion, Result, VersionKind};

/// For each of the three things that a pass sorts.
pub(super) const MEMORY_BYTES: usize = 16 << 20;
/// Fewer blocks than this whose recorded copy has gone are no reason to start again.
const STALE_BLOCK_FLOOR: u64 = 256;

pub(super) enum Outcome {
    Complete {
        first_new_birth: u64,
    },
    /// It was cancelled, or others got in its way, so the next must look at the same blocks.
    Partial,
    /// The index has lost track of much that the new data resembles, so older copies may have been missed.
    Stale,
}

/// Looks at places, and remembers the last window.
pub(super) struct Prober<'a> {
    fs: &'a Filesystem,
    last: Option<(Place, Window)>,
}

impl Prober<'_> {
    /// Where a place is stored, if it holds a block with this checksum.
    pub(super) fn locate(&mut self, place: Place, checksum: u64) -> Option<u64> {
        let start = Place { block: place.block - place.block % WINDOW_BLOCKS, ..place };
        if self.last.as_ref().is_none_or(|last| last.0 != start) {
            // What is gone or cannot be read is no copy to share.
            let window = self.fs.view(place.handle).ok()?.window(place.inode, place.block / WINDOW_BLOCKS).ok()?;
            self.last = Some((start, window));
        }
        let (window, block) = (&self.last.as_ref()?.1, (place.block % WINDOW_BLOCKS) as usize);
        window.location(block).filter(|_| window.block(block) == Block::Data { checksum })
    }
}

/// Removes from the index each checksum whose place no longer has it.
pub(super) fn drop_stale(fs: &Filesystem, index: &mut WbTree<impl Storage, PLACE_WORDS>) -> Result<()> {
    let mut prober = Prober { fs, last: None };
    Ok(index.retain(|checksum, &words| Ok(prober.locate(Place::from(words), checksum).is_some()))?)
}

pub(super) struct Pass<'a, S: Storage> {
    pub(super) fs: &'a Filesystem,
    pub(super) index: &'a mut WbTree<S, PLACE_WORDS>,
    births: std::ops::Range<u64>,
    progress: &'a dyn Fn(u64, u64) -> bool,
    done_bytes: u64,
    total_bytes: u64,
    pub(super) prober: Prober<'a>,
    pub(super) sharer: Sharer<'a>,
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
        fs: &'a Filesystem,
        index: &'a mut WbTree<S, PLACE_WORDS>,
        first_new_birth: u64,
        progress: &'a dyn Fn(u64, u64) -> bool,
        report: &mut DedupReport,
    ) -> Result<Outcome> {
        let (replaced, space) = (Replaced::new(&fs.engine, MEMORY_BYTES), fs.engine.space());
        let mut pass = Self {
            fs,
            index,
            births: first_new_birth..replaced.first_later_birth(),
            progress,
            done_bytes: 0,
            total_bytes: space.total_bytes - space.free_bytes,
            prober: Prober { fs, last: None },
            sharer: Sharer::new(fs, replaced),
            small: SmallFiles::new(),
            last_hit: None,
            examined_blocks: 0,
            stale_blocks: 0,
            cancelled: false,
        };
        let saw_all = pass.walk_all()?;
        if !pass.cancelled {
            std::mem::replace(&mut pass.small, SmallFiles::new()).share(&mut pass)?;
        }
        report.examined_bytes += pass.examined_blocks * BLOCK_BYTES as u64;
        report.cancelled = pass.cancelled;
        let shared_all = pass.sharer.finish(report)?;
        let is_stale = first_new_birth > 0 && pass.stale_blocks >= STALE_BLOCK_FLOOR.max(pass.examined_blocks / 8);
        Ok(match (pass.cancelled, is_stale) {
            (false, true) => Outcome::Stale,
            (false, false) if saw_all && shared_all => Outcome::Complete { first_new_birth: pass.births.end },
            _ => Outcome::Partial,
        })
    }

    /// Reports progress, and returns whether to go on.
    pub(super) fn goes_on(&mut self) -> bool {
        self.cancelled = self.cancelled || !(self.progress)(self.done_bytes, self.total_bytes.max(self.done_bytes));
        !self.cancelled
    }

    /// Returns whether every version stayed long enough.
    fn walk_all(&mut self) -> Result<bool> {
        let (engine, names) = (&self.fs.engine, self.fs.names_by_version()?);
        let is = |kind, version| names.get(&version).is_some_and(|named| named.kind == kind);
        let snapshots = steps(engine, |version| is(VersionKind::Snapshot, version));
        let all = steps(engine, |version| names.contains_key(&version));
        let mut saw_all = all.len() == names.len();
        // The versions that still have blocks which a branch could do without. What they share with one is not settled.
        let mut unsettled = HashSet::new();
        for mut step in
            snapshots.into_iter().chain(all.into_iter().filter(|step| is(VersionKind::Branch, step.version)))
        {
            let named = &names[&step.version];
            let inherits = step.base.is_some_and(|base| unsettled.contains(&base));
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
                unsettled.insert(step.version);
            }
        }
        Ok(saw_all)
    }

    /// Returns whether any block had a copy elsewhere, or `None` if the walk did not reach the end.
    fn walk(&mut self, step: Step, named: &NamedVersion) -> Result<Option<bool>> {
        let mut windows = WindowChanges::recorded(&self.fs.engine, step, MEMORY_BYTES)?;
        let mut has_copies = false;
        while self.goes_on() {
            // The batch's view is dropped here, since transactions may have to wait for space that it would hold.
            let changes = match windows.next_batch() {
                Ok(Some(batch)) => batch.changes,
                Ok(None) => return Ok(Some(has_copies)),
                Err(Error::NoSuchVersion(_)) => break,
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

impl From<[u64; PLACE_WORDS]> for Place {
    fn from([handle, inode, block]: [u64; PLACE_WORDS]) -> Self {
        Self { handle: Handle(handle as u32), inode: Object(inode), block }
    }
}

impl From<Place> for [u64; PLACE_WORDS] {
    fn from(place: Place) -> Self {
        [place.handle.0.into(), place.inode.0, place.block]
    }
}
