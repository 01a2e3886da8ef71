//! Sharing blocks, once their bytes have been compared.
//!
//! One transaction reads both copies, compares them and shares them, while the branch has no other writer. The engine
//! refuses the commit if a source changed meanwhile. Data only ever replaces data, so no inode record changes.

use std::ops::Range;

use stratafs_engine::Error as EngineError;
use stratafs_engine::check::Replaced;
use stratafs_engine::{BLOCK_BYTES, Block, Intent, Transaction, Version, Window};

use super::place::{Place, WINDOW_BLOCKS};
use super::report::DedupReport;
use crate::volume::Volume;
use crate::{Handle, MAX_FILE_BYTES, Result};

/// The most that one transaction compares, and so keeps the branch's writers waiting for: 2 MiB.
const TRANSACTION_BLOCKS: u64 = 512;
const COMMIT_ATTEMPTS: usize = 3;

/// Blocks that follow each other, in a file and in its copy. The two do not overlap.
struct Run {
    source: Place,
    target: Place,
    blocks: u64,
}

/// The windows that one side of a run lies in.
struct Span {
    skipped: usize,
    windows: Vec<Window>,
}

impl Span {
    fn read(
        transaction: &mut Transaction,
        version: Version,
        start: Place,
        blocks: u64,
    ) -> stratafs_engine::Result<Self> {
        let (view, indexes) =
            (transaction.view(version)?, start.block / WINDOW_BLOCKS..(start.block + blocks).div_ceil(WINDOW_BLOCKS));
        let windows = indexes.map(|index| view.window(start.inode, index)).collect::<Result<_, _>>()?;
        Ok(Self { skipped: (start.block % WINDOW_BLOCKS) as usize, windows })
    }

    fn at(&self, block: usize) -> (&Window, usize) {
        let block = self.skipped + block;
        (&self.windows[block / WINDOW_BLOCKS as usize], block % WINDOW_BLOCKS as usize)
    }
}

/// The blocks of a span that a transaction has replaced.
type Shared = (Span, Vec<Range<usize>>);

pub(super) struct Sharer<'a> {
    volume: &'a Volume,
    /// All with their targets in one branch.
    runs: Vec<Run>,
    queued_blocks: u64,
    replaced: Replaced,
    shared_blocks: u64,
    small_files: u64,
    skipped_any: bool,
}

impl<'a> Sharer<'a> {
    pub(super) fn new(volume: &'a Volume, replaced: Replaced) -> Self {
        Self {
            volume,
            runs: Vec::new(),
            queued_blocks: 0,
            replaced,
            shared_blocks: 0,
            small_files: 0,
            skipped_any: false,
        }
    }

    /// Queues a block of a branch to share the one at `source`, if they turn out to be the same.
    pub(super) fn add(&mut self, source: Place, target: Place) -> Result<()> {
        if source == target || source.block.max(target.block) > MAX_FILE_BYTES / BLOCK_BYTES as u64 {
            return Ok(());
        }
        if self.queued_blocks == TRANSACTION_BLOCKS
            || self.runs.last().is_some_and(|run| run.target.handle != target.handle)
        {
            self.flush()?;
        }
        self.queued_blocks += 1;
        match self.runs.last_mut() {
            Some(run)
                if (run.source.plus(run.blocks), run.target.plus(run.blocks)) == (source, target)
                    && source != run.target
                    && target != run.source =>
            {
                run.blocks += 1;
            }
            _ => self.runs.push(Run { source, target, blocks: 1 }),
        }
        Ok(())
    }

    /// Shares what is queued.
    pub(super) fn flush(&mut self) -> Result<()> {
        let runs = std::mem::take(&mut self.runs);
        self.queued_blocks = 0;
        let Some(branch) = runs.first().map(|run| run.target.handle) else { return Ok(()) };
        let volume = self.volume;
        let share_all = |transaction: &mut Transaction, version| {
            let mut shared = Vec::new();
            for run in &runs {
                let Ok(source) = volume.open_version(run.source.handle).and_then(|open| open.version()) else {
                    continue;
                };
                shared.extend(share_run(transaction, run, source, version)?);
            }
            Ok(shared)
        };
        for (span, ranges) in self.commit(branch, share_all)?.unwrap_or_default() {
            for (window, block) in ranges.into_iter().flatten().map(|block| span.at(block)) {
                *(if window.is_inline() { &mut self.small_files } else { &mut self.shared_blocks }) += 1;
                self.replaced.add(window, block)?;
            }
        }
        Ok(())
    }

    /// Runs a transaction while a branch has no other writer. `None` if the branch is gone, or others kept interfering.
    fn commit<T>(
        &mut self,
        branch: Handle,
        work: impl Fn(&mut Transaction, Version) -> stratafs_engine::Result<T>,
    ) -> Result<Option<T>> {
        for _ in 0..COMMIT_ATTEMPTS {
            let mut transaction = self.volume.begin(Intent::Shrink)?;
            let Ok(open) = self.volume.open_branch(branch) else { return Ok(None) };
            let Ok(writer) = open.lock() else { return Ok(None) };
            match work(&mut transaction, writer.version).and_then(|outcome| transaction.commit().map(|()| outcome)) {
                Err(EngineError::Conflict | EngineError::NoSuchVersion(_)) => {}
                outcome => return Ok(Some(outcome?)),
            }
        }
        self.skipped_any = true;
        Ok(None)
    }

    /// Moves a file's inline contents to a block, which others can share. Returns whether it still had them.
    pub(super) fn give_block(&mut self, place: Place, checksum: u64) -> Result<bool> {
        let rewrite = |transaction: &mut Transaction, version| {
            let window = transaction.view(version)?.window(place.inode, 0)?;
            let is_unchanged = window.is_inline() && window.block(0) == Block::Data { checksum };
            if is_unchanged {
                let block = transaction.read(version, place.inode, 0, BLOCK_BYTES)?;
                transaction.write(version, place.inode, 0, &block)?;
            }
            Ok(is_unchanged)
        };
        let moved = self.commit(place.handle, rewrite)? == Some(true);
        self.small_files += u64::from(moved);
        Ok(moved)
    }

    /// Shares what is queued, and adds all that was shared to `report`. Returns whether nothing had to be left out.
    pub(super) fn finish(mut self, report: &mut DedupReport) -> Result<bool> {
        self.flush()?;
        report.shared_bytes += self.shared_blocks * BLOCK_BYTES as u64;
        report.small_files += self.small_files;
        if self.shared_blocks > 0 {
            // Blocks of a deleted origin go only when reclaim sees that all its clones have let go of them.
            self.volume.engine.reclaim_after_dedup()?;
            let outcome = self.replaced.outcome(&self.volume.engine)?;
            report.freed_bytes += outcome.freed_bytes;
            report.held_bytes = report.held_bytes.max(outcome.live_bytes);
        }
        Ok(!self.skipped_any)
    }
}

/// Shares those blocks of a run that are the same. What cannot be read is left for scrub to report.
fn share_run(
    transaction: &mut Transaction,
    run: &Run,
    source: Version,
    target: Version,
) -> stratafs_engine::Result<Option<Shared>> {
    let length = run.blocks as usize * BLOCK_BYTES;
    let mut read = |place: Place, version| {
        let span = Span::read(transaction, version, place, run.blocks)?;
        Ok((span, transaction.read(version, place.inode, place.position(version).offset, length)?))
    };
    let ((from, theirs), (to, ours)) =
        match read(run.source, source).and_then(|from| Ok((from, read(run.target, target)?))) {
            Err(EngineError::Damaged(_)) => return Ok(None),
            sides => sides?,
        };
    let mut ranges = Vec::<Range<usize>>::new();
    for (block, (theirs, ours)) in theirs.chunks(BLOCK_BYTES).zip(ours.chunks(BLOCK_BYTES)).enumerate() {
        let ((from, i), (to, j)) = (from.at(block), to.at(block));
        let are_data = from.location(i).is_some()
            && [from.block(i), to.block(j)].iter().all(|block| matches!(block, Block::Data { .. }));
        if are_data && from.location(i) != to.location(j) && theirs == ours {
            match ranges.last_mut().filter(|last| last.end == block) {
                Some(last) => last.end += 1,
                None => ranges.push(block..block + 1),
            }
        }
    }
    for range in &ranges {
        let [from, to] = [(run.source, source), (run.target, target)]
            .map(|(place, version)| place.plus(range.start as u64).position(version));
        transaction.share(from, to, (range.len() * BLOCK_BYTES) as u64)?;
    }
    Ok(Some((to, ranges)))
}
