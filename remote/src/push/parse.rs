//! Reads a stream in batches. File data goes straight into packs, and only its addresses are kept.

use stratafs_engine::BLOCK_BYTES;
use stratafs_fs::stream::{FileNumber, FrameReader, Name, Record, Span, Stat};

use crate::pack::{Address, PackWriter, Series};
use crate::records::{Extent, Inode, encode_xattrs};
use crate::{Error, Progress, Result};

const BATCH_RECORDS: usize = 4096;
const BATCH_XATTR_BYTES: usize = 4 << 20;
/// Small files share a chunk up to this size, since they compress better together.
const SHARED_CHUNK_BYTES: u32 = 16 << 10;
/// Scattered changes of one file share less, since each is likely to be overwritten on its own.
const SCATTERED_CHUNK_BYTES: u32 = BLOCK_BYTES as u32 / 2;
/// Reflinks that follow each other are joined up to this length.
const MAX_SHARE_BYTES: u64 = 64 << 20;

/// A record of a stream, without file data.
pub(super) enum Operation {
    Create(FileNumber, Inode),
    Unlink(FileNumber, Vec<u8>),
    Link(FileNumber, Vec<u8>, FileNumber),
    Stat(FileNumber, Stat),
    Xattrs(FileNumber, Option<Vec<u8>>),
    Write(FileNumber, Extent),
    Punch(Span),
    Share { to: Span, from: FileNumber, in_base: bool, offset: u64 },
}

/// A file of the base that the stream gives a number to.
pub(super) struct Find {
    pub(super) file: FileNumber,
    pub(super) directory: FileNumber,
    pub(super) name: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Batch {
    pub(super) finds: Vec<Find>,
    pub(super) operations: Vec<Operation>,
    pub(super) is_last: bool,
}

pub(super) struct Parser<'a> {
    pub(super) frames: FrameReader<'a>,
    last_file: FileNumber,
    /// Where the last write ended.
    written_to: Option<(FileNumber, u64)>,
    data_bytes: u64,
}

impl<'a> Parser<'a> {
    /// `frames` is past the first record.
    pub(super) fn new(frames: FrameReader<'a>) -> Self {
        Self { frames, last_file: FileNumber::ROOT, written_to: None, data_bytes: 0 }
    }

    pub(super) fn next_batch(&mut self, packs: &mut PackWriter<'_, '_>, progress: Progress<'_>) -> Result<Batch> {
        let (mut batch, mut xattr_bytes) = (Batch::default(), 0);
        while batch.finds.len() + batch.operations.len() < BATCH_RECORDS && xattr_bytes < BATCH_XATTR_BYTES {
            let record = self.frames.next_record()?;
            self.last_file.0 += u64::from(matches!(record, Record::Find(_) | Record::Create { .. }));
            let operations = &mut batch.operations;
            match record {
                Record::Begin { .. } => return Err(Error::Invalid("its stream begins twice")),
                Record::End => return packs.close(Series::Data).map(|()| Batch { is_last: true, ..batch }),
                Record::Find(Name { directory, name }) => {
                    batch.finds.push(Find { file: self.last_file, directory, name: name.into() });
                }
                Record::Create { kind, rdev, target } => {
                    let inode = Inode { kind, rdev, stat: Stat::default(), target: target.into() };
                    operations.push(Operation::Create(self.last_file, inode));
                }
                Record::Unlink(Name { directory, name }) => operations.push(Operation::Unlink(directory, name.into())),
                Record::Link(link, file) => operations.push(Operation::Link(link.directory, link.name.into(), file)),
                Record::Stat(file, stat) => operations.push(Operation::Stat(file, stat)),
                Record::Xattrs(file, xattrs) => {
                    let value = encode_xattrs(&xattrs);
                    xattr_bytes += value.as_ref().map_or(0, Vec::len);
                    operations.push(Operation::Xattrs(file, value));
                }
                Record::Write(Span { file, bytes }, patches) => {
                    let mut offset = bytes.start;
                    for (skipped, data) in patches {
                        offset += skipped as u64;
                        let full_at_bytes = match self.written_to.replace((file, offset + data.len() as u64)) {
                            Some(end) if end == (file, offset) => u32::MAX,
                            _ if data.len() >= SHARED_CHUNK_BYTES as usize => 0,
                            Some((previous, _)) if previous == file => SCATTERED_CHUNK_BYTES,
                            _ => SHARED_CHUNK_BYTES,
                        };
                        if !data.is_empty() {
                            batch.add_write(file, offset, packs.add(Series::Data, data, full_at_bytes)?);
                        }
                        offset += data.len() as u64;
                        self.data_bytes += data.len() as u64;
                    }
                    progress(self.data_bytes, 0);
                }
                Record::Punch(span) => operations.push(Operation::Punch(span)),
                Record::Share { to, from, in_base, offset } => batch.add_share(to, from, in_base, offset),
            }
        }
        Ok(batch)
    }
}

impl Batch {
    fn add_write(&mut self, file: FileNumber, offset: u64, address: Address) {
        let extent = Extent { offset, address, source: None };
        if let Some(Operation::Write(last_file, last)) = self.operations.last_mut()
            && *last_file == file
            && last.is_continued_by(&extent)
        {
            last.address.length += address.length;
        } else {
            self.operations.push(Operation::Write(file, extent));
        }
    }

    fn add_share(&mut self, to: Span, from: FileNumber, in_base: bool, offset: u64) {
        // Within one file, the second reflink could read what the first has written.
        if (in_base || from != to.file)
            && let Some(Operation::Share { to: last, from: last_from, in_base: last_in_base, offset: last_offset }) =
                self.operations.last_mut()
            && (last.file, last.bytes.end, *last_from, *last_in_base) == (to.file, to.bytes.start, from, in_base)
            && offset.checked_sub(*last_offset) == Some(last.length())
            && last.length() < MAX_SHARE_BYTES
        {
            last.bytes.end = to.bytes.end;
        } else {
            self.operations.push(Operation::Share { to, from, in_base, offset });
        }
    }
}
