//! Writes the stream of a pull, and fetches its file data.
//!
//! Data is not fetched in the order of files, since after many pushes a file is spread over many packs. Many pieces are
//! collected and sorted by address. Each pack is then read once, and a range that several files have is fetched once.
//!
//! The records depend only on the two snapshots. So a pull resumes by leaving out those that the image has applied,
//! before their data is fetched.

use std::ops::Range;

use stratafs_engine::WINDOW_BYTES;
use stratafs_fs::stream::{FileNumber, FrameWriter, Record, Span};

use super::extents::Piece;
use crate::pack::{Address, PackReader};
use crate::{Progress, Result};

/// How many pieces are sorted at a time.
const SORTED_PIECES: usize = 256 << 10;
/// How much is fetched side by side, while the image takes what was fetched before.
const WAVE_BYTES: u64 = 32 << 20;
const WAVE_RECORDS: usize = 32 << 10;

enum Queued {
    Write(Span, Address),
    Share { to: Span, from: FileNumber, offset: u64 },
}

pub(super) struct Output<'a> {
    frames: FrameWriter<'a>,
    packs: PackReader<'a>,
    /// How many more records the image has already.
    skip_records: u64,
    pieces: Vec<Piece>,
    wave: Vec<Queued>,
    wave_bytes: u64,
    progress: Progress<'a>,
    done_bytes: u64,
    total_bytes: u64,
}

/// Cuts a range of a file into the spans of a stream.
pub(super) fn spans(file: FileNumber, bytes: Range<u64>) -> impl Iterator<Item = Span> {
    let starts = std::iter::successors(Some(bytes.start), |start| Some((start + 1).next_multiple_of(WINDOW_BYTES)));
    let starts = starts.take_while(move |&start| start < bytes.end);
    starts.map(move |start| Span { file, bytes: start..bytes.end.min((start + 1).next_multiple_of(WINDOW_BYTES)) })
}

impl<'a> Output<'a> {
    /// `frames` has the first record already.
    pub(super) fn new(frames: FrameWriter<'a>, packs: PackReader<'a>, skipped: u64, progress: Progress<'a>) -> Self {
        let (pieces, wave) = (Vec::new(), Vec::new());
        Self {
            frames,
            packs,
            skip_records: skipped,
            pieces,
            wave,
            wave_bytes: 0,
            progress,
            done_bytes: 0,
            total_bytes: 0,
        }
    }

    /// Counts off one record, and returns whether the image needs it.
    fn is_needed(&mut self) -> bool {
        self.skip_records.checked_sub(1).inspect(|&left| self.skip_records = left).is_none()
    }

    pub(super) fn record(&mut self, record: &Record<'_>) -> Result<()> {
        debug_assert!(self.wave.is_empty());
        if self.is_needed() {
            self.frames.push(record);
        }
        Ok(self.frames.drain()?)
    }

    /// Writes a piece, some time after the records so far.
    pub(super) fn write_later(&mut self, piece: Piece) -> Result<()> {
        self.total_bytes += u64::from(piece.extent.address.length);
        self.pieces.push(piece);
        if self.pieces.len() < SORTED_PIECES { Ok(()) } else { self.write_pieces() }
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.write_pieces()?;
        self.frames.push(&Record::End);
        Ok(self.frames.finish()?)
    }

    fn write_pieces(&mut self) -> Result<()> {
        let mut pieces = std::mem::take(&mut self.pieces);
        pieces.sort_by_key(|piece| (piece.extent.address.pack, piece.extent.address.offset));
        // Of the pieces so far, the one that reaches furthest.
        let mut source: Option<Piece> = None;
        for piece in pieces {
            match source.and_then(|it| Some((it.file, piece.blocks_in(&it.extent, it.file_bytes)?))) {
                Some((from, (blocks, offset))) => {
                    for to in spans(piece.file, blocks.clone()) {
                        let offset = offset + (to.bytes.start - blocks.start);
                        self.queue(Queued::Share { to, from, offset })?;
                    }
                    let rest = [piece.clip(0..blocks.start), piece.clip(blocks.end..u64::MAX)];
                    rest.iter().flatten().try_for_each(|part| self.queue_writes(part))?;
                }
                None => self.queue_writes(&piece)?,
            }
            self.done_bytes += u64::from(piece.extent.address.length);
            let reach = |piece: &Piece| (piece.extent.address.pack, piece.extent.address.end());
            source = source.filter(|source| reach(source) >= reach(&piece)).or(Some(piece));
        }
        self.write_wave()
    }

    fn queue_writes(&mut self, piece: &Piece) -> Result<()> {
        for span in spans(piece.file, piece.extent.bytes()) {
            let address = piece.extent.clip(span.bytes.clone()).map(|part| part.address);
            address.into_iter().try_for_each(|address| self.queue(Queued::Write(span.clone(), address)))?;
        }
        Ok(())
    }

    fn queue(&mut self, queued: Queued) -> Result<()> {
        if self.is_needed() {
            self.wave_bytes += if let Queued::Write(span, _) = &queued { span.length() } else { 0 };
            self.wave.push(queued);
        }
        if self.wave_bytes < WAVE_BYTES && self.wave.len() < WAVE_RECORDS { Ok(()) } else { self.write_wave() }
    }

    fn write_wave(&mut self) -> Result<()> {
        (self.progress)(self.done_bytes.saturating_sub(std::mem::take(&mut self.wave_bytes)), self.total_bytes);
        let address = |queued: &Queued| if let Queued::Write(_, address) = queued { Some(*address) } else { None };
        let mut fetched = self.packs.read(&self.wave.iter().filter_map(address).collect::<Vec<_>>())?.into_iter();
        for queued in self.wave.drain(..) {
            match queued {
                Queued::Write(span, _) => {
                    self.frames.push(&Record::Write(span, vec![(0, &fetched.next().unwrap_or_default())]));
                }
                Queued::Share { to, from, offset } => {
                    self.frames.push(&Record::Share { to, from, in_base: false, offset });
                }
            }
            self.frames.drain()?;
        }
        Ok(())
    }
}
