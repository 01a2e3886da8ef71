//! The block that says who has a shared image. `docs/format/header.md` gives its bytes.

use std::{fmt, fs, io, process};

use crate::codec::{Decoder, Encode};
use crate::device::{AlignedBuf, random_bytes};
use crate::types::checksum;

const MAGIC: [u8; 8] = *b"STRATAHB";
/// The record and its checksum fit in one sector, so a power cut cannot tear them.
const CHECKSUM_AT: usize = 504;
/// `HOST_NAME_MAX` of Linux.
const MAX_HOST_BYTES: usize = 64;

/// The process that has, or last had, a shared image.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Holder {
    host: Vec<u8>,
    pid: u32,
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "host {} (process {})", self.host.escape_ascii(), self.pid)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Record {
    /// Random, and new for each claim, since two hosts may have the same name and process number.
    pub(super) claim: [u8; 16],
    /// Counts the holder's writes, so that every heartbeat changes the block.
    pub(super) beats: u64,
    /// False once the holder has closed the image.
    pub(super) is_held: bool,
    pub(super) holder: Holder,
}

impl Record {
    /// A new claim by this process.
    pub(super) fn new_claim() -> io::Result<Self> {
        let name = fs::read("/proc/sys/kernel/hostname").unwrap_or_else(|_| b"unknown".into());
        let host = name.trim_ascii_end().iter().copied().take(MAX_HOST_BYTES).collect();
        Ok(Self { claim: random_bytes()?, beats: 0, is_held: true, holder: Holder { host, pid: process::id() } })
    }

    pub(super) fn encode(&self) -> AlignedBuf {
        let mut out = MAGIC.to_vec();
        out.extend_from_slice(&self.claim);
        out.put_u64(self.beats);
        out.put_u8(self.is_held.into());
        out.put_u32(self.holder.pid);
        out.put_bytes(&self.holder.host);
        debug_assert!(out.len() <= CHECKSUM_AT);
        out.resize(CHECKSUM_AT, 0);
        out.put_u64(checksum(&out));
        AlignedBuf::padded(&out)
    }

    /// `None` if the block is damaged, or holds something else.
    pub(super) fn decode(block: &[u8]) -> Option<Self> {
        let (checked, rest) = block.split_at_checked(CHECKSUM_AT)?;
        let fields = checked.strip_prefix(&MAGIC).filter(|_| rest.starts_with(&checksum(checked).to_le_bytes()))?;
        let decoder = &mut Decoder::new(fields, "heartbeat");
        let (claim, beats, is_held) = (decoder.array().ok()?, decoder.u64().ok()?, decoder.u8().ok()? != 0);
        let (pid, host) = (decoder.u32().ok()?, decoder.bytes().ok().filter(|host| host.len() <= MAX_HOST_BYTES)?);
        Some(Self { claim, beats, is_held, holder: Holder { host: host.to_vec(), pid } })
    }
}
