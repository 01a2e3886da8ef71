//! Checking and describing a stream without an image.

use std::io::Read;

use stratafs_engine::Uuid;

use super::error::malformed;
use super::frame::FrameReader;
use super::record::{FileNumber, Record};
use crate::name::check_name;
use crate::{Result, Timestamp};

/// What a stream holds.
#[derive(Debug, Default)]
pub struct Summary {
    /// The snapshot's name.
    pub name: Vec<u8>,
    /// The snapshot's identity.
    pub uuid: Uuid,
    /// When it was taken.
    pub created: Timestamp,
    /// The identity and the name of the snapshot that the receiver must have.
    pub base: Option<(Uuid, Vec<u8>)>,
    /// Files of any kind that it creates.
    pub new_files: u64,
    /// Names that it gives to files.
    pub added_names: u64,
    /// Names that it removes.
    pub removed_names: u64,
    /// File data in the stream.
    pub data_bytes: u64,
    /// File data that the receiver takes from blocks that it has already.
    pub shared_bytes: u64,
}

/// Reads a whole stream, and checks its checksums, the form of each record, its names and its file numbers.
///
/// Whether the records fit the base and each other shows only when they are applied.
pub fn inspect(input: &mut dyn Read) -> Result<Summary> {
    let mut frames = FrameReader::start(input)?;
    let Record::Begin { uuid, created, name, base } = frames.next_record()? else {
        return Err(malformed("it has no beginning"));
    };
    check_name(name).map_err(malformed)?;
    let base = base.map(|(uuid, name)| (uuid, name.to_vec()));
    let mut summary = Summary { name: name.to_vec(), uuid, created, base, ..Summary::default() };
    let mut last_file = FileNumber::ROOT;
    loop {
        let record = frames.next_record()?;
        if record.files().any(|file| file.0 > last_file.0) {
            return Err(malformed("it uses a file that it has not introduced"));
        }
        if let Record::Find(name) | Record::Unlink(name) | Record::Link(name, _) = &record {
            check_name(name.name).map_err(malformed)?;
        }
        match record {
            Record::Begin { .. } => return Err(malformed("it begins twice")),
            Record::Find(_) | Record::Share { in_base: true, .. } if summary.base.is_none() => {
                return Err(malformed("it uses a base that it has not named"));
            }
            Record::Find(_) => last_file.0 += 1,
            Record::Create { .. } => (last_file.0, summary.new_files) = (last_file.0 + 1, summary.new_files + 1),
            Record::Link(..) => summary.added_names += 1,
            Record::Unlink(_) => summary.removed_names += 1,
            Record::Write(_, patches) => {
                summary.data_bytes += patches.iter().map(|(_, bytes)| bytes.len() as u64).sum::<u64>();
            }
            Record::Share { to, .. } => summary.shared_bytes += to.length(),
            Record::Stat(..) | Record::Xattrs(..) | Record::Punch(_) => {}
            Record::End => return frames.finish().map(|()| summary),
        }
    }
}
