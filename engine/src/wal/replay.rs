//! Reading the log after a crash.
//!
//! A sync writes data and log together and flushes once. So after a power cut the last groups, or the data that they
//! name, may be torn, and that is normal. A bad block further back is damage, and must not be taken for the end of the
//! log.
//!
//! To tell the two apart, every block names the position up to which the log had been flushed when it was written. Take
//! the highest such position in the ring. A fault before it is damage. From there on, each group's data is read and
//! compared with its digest, and the first fault is where the log ends.

use super::group::{Ring, group_blocks};
use super::record::{Record, SpaceChange, digest};
use crate::codec::Decoder;
use crate::device::AlignedBuf;
use crate::store::{Disk, Superblock};
use crate::types::{Extent, checksum};
use crate::{BLOCK_BYTES, Error, Result};

/// What replay had to get round.
#[derive(Debug, Default)]
pub(crate) struct Recovery {
    /// Whether salvage ended the log at damage, so that records which were synced may be lost.
    pub(crate) is_truncated: bool,
    /// The groups that parity restored, in words.
    pub(crate) healed: Vec<String>,
}

/// The records to apply to the checkpoint that `superblock` names. With `salvage`, damage ends the log.
pub(crate) fn recover(disk: &Disk, superblock: &Superblock, salvage: bool) -> Result<(Vec<Record>, Recovery)> {
    let (mut records, mut recovery) = (Vec::new(), Recovery::default());
    if superblock.clean {
        return Ok((records, recovery));
    }
    let ring = Ring::of(superblock);
    // Meets damage that ends the log. Only salvage goes on, with the records before it.
    let mut truncate = |error: Error| {
        recovery.is_truncated = true;
        if salvage { Ok(()) } else { Err(error) }
    };
    let (blocks, failure) = read_ring(disk, ring.extent);
    failure.map_or(Ok(()), |error| truncate(unreadable(&error)))?;
    let positions = superblock.log.position..superblock.log.position + ring.blocks();
    let headers = positions.clone().filter_map(|position| ring.block(&blocks, position));
    let flushed = headers.map(|(header, _)| header.flushed).max().unwrap_or(0);

    let mut position = positions.start;
    while let Some(group) = ring.group(&blocks, position) {
        let intact = decode_group(&group.payload).and_then(|decoded| {
            let is_whole = position < flushed || data_is_whole(disk, &decoded).map_err(|error| unreadable(&error))?;
            Ok(is_whole.then_some(decoded))
        });
        let Some(decoded) = intact.or_else(|error| truncate(error).map(|()| None))? else { break };
        if position < flushed && group.healed {
            let what = format!("log group at position {position}, from parity");
            disk.note_healed(&what);
            recovery.healed.push(what);
        }
        records.extend(decoded);
        position += group_blocks(group.payload.len());
    }
    if position < flushed {
        truncate(Error::damaged("log: changes that were synced are lost; `stratafs fsck -y` keeps those before them"))?;
    }
    Ok((records, recovery))
}

/// Reads the ring, with zeros for the blocks that cannot be read. Parity makes up for one such block. If there are
/// more, they may have been the last that were synced, so this also returns the device's error.
fn read_ring(disk: &Disk, ring: Extent) -> (AlignedBuf, Option<Error>) {
    let error = match disk.read_extent(ring) {
        Ok(blocks) => return (blocks, None),
        Err(error) => error,
    };
    let mut blocks = AlignedBuf::zeroed(ring.len_bytes());
    let mut lost_count = 0;
    for (index, block) in (0..).zip(blocks.chunks_mut(BLOCK_BYTES)) {
        if disk.read(&mut [(ring.start.plus(index).offset_bytes(), block)]).is_err() {
            block.fill(0);
            lost_count += 1;
        }
    }
    (blocks, (lost_count > 1).then_some(error))
}

fn unreadable(cause: &Error) -> Error {
    Error::damaged(format!("log: {cause}; if that lasts, `stratafs fsck -y` keeps the changes before it"))
}

fn decode_group(payload: &[u8]) -> Result<Vec<Record>> {
    let mut decoder = Decoder::new(payload, "log record");
    let mut records = Vec::new();
    while !decoder.is_empty() {
        records.push(Record::decode(&mut decoder)?);
    }
    Ok(records)
}

fn data_is_whole(disk: &Disk, records: &[Record]) -> Result<bool> {
    for &change in records.iter().flat_map(|record| &record.space) {
        if let SpaceChange::Written(extent, expected) = change
            && digest(disk.read_extent(extent)?.chunks(BLOCK_BYTES).map(checksum)) != expected
        {
            return Ok(false);
        }
    }
    Ok(true)
}
