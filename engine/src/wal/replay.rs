//! Finding the records that follow a checkpoint.
//!
//! A sync writes data and log together and flushes once, so after a power cut the last groups, or their data, may be
//! torn. Every block names the position that was flushed when it was written. The highest of these divides the log: a
//! fault before it is damage, and a fault after it is where the log ends.

use super::group::{Ring, group_blocks};
use super::record::{Record, SpaceChange, digest};
use crate::codec::Decoder;
use crate::device::AlignedBuf;
use crate::store::{Disk, Superblock};
use crate::types::{Extent, checksum};
use crate::{BLOCK_BYTES, Error, Result};

/// The records to apply to the checkpoint that `superblock` names. With `salvage`, damage ends the log.
pub(crate) fn recover(disk: &Disk, superblock: &Superblock, salvage: bool) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    if superblock.clean {
        return Ok(records);
    }
    let ring = Ring::of(superblock);
    let blocks = read_ring(disk, ring.extent, salvage)?;
    let positions = superblock.log.position..superblock.log.position + ring.blocks();
    let headers = positions.clone().filter_map(|position| ring.block(&blocks, position));
    let flushed = headers.map(|(header, _)| header.flushed).max().unwrap_or(0);

    let mut position = positions.start;
    while let Some(group) = ring.group(&blocks, position) {
        let decoded = match decode_group(&group.payload) {
            Err(_) if salvage => break,
            decoded => decoded?,
        };
        match if position < flushed { Ok(true) } else { data_is_whole(disk, &decoded) } {
            Ok(true) => {}
            Err(error) if !salvage => return Err(unreadable(&error)),
            Ok(false) | Err(_) => break,
        }
        if position < flushed && group.healed {
            disk.note_healed(&format!("log group at position {position}, from parity"));
        }
        records.extend(decoded);
        position += group_blocks(group.payload.len());
    }
    if position < flushed && !salvage {
        return Err(Error::damaged(
            "log: changes that were synced are lost; `stratafs fsck -y` keeps those before them",
        ));
    }
    Ok(records)
}

/// An unreadable block may have been the last that was synced, so only salvage goes on without it.
fn read_ring(disk: &Disk, ring: Extent, salvage: bool) -> Result<AlignedBuf> {
    disk.read_extent(ring).or_else(|error| {
        let mut blocks = AlignedBuf::zeroed(ring.len_bytes());
        let mut lost_count = 0;
        for (index, block) in (0..).zip(blocks.chunks_mut(BLOCK_BYTES)) {
            if disk.read(&mut [(ring.start.plus(index).offset_bytes(), block)]).is_err() {
                block.fill(0);
                lost_count += 1;
            }
        }
        // Parity makes up for one.
        if lost_count <= 1 || salvage { Ok(blocks) } else { Err(unreadable(&error)) }
    })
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
