//! The framing of a stream: records, cut into frames whose checksums form a chain.
//!
//! No record is returned before its frame has been verified. Each checksum is seeded with the one before it, which
//! detects frames that are missing, repeated or from another stream.

use std::io::{ErrorKind, Read, Write};

use stratafs_engine::codec::Encode;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::error::malformed;
use super::record::Record;
use crate::error::require;
use crate::{Error, Result};

const MAGIC: [u8; 8] = *b"STRATSND";
const VERSION: u32 = 1;
const FRAME_BYTES: usize = 1 << 20;
const RECORD_LIMIT_BYTES: usize = 1 << 18;

/// Writes records as a stream.
pub struct FrameWriter<'a> {
    out: &'a mut dyn Write,
    pending: Vec<u8>,
    chain: u64,
}

impl<'a> FrameWriter<'a> {
    /// Writes the magic number and the version.
    pub fn start(out: &'a mut dyn Write) -> Result<Self> {
        out.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        Ok(Self { out, pending: Vec::new(), chain: 0 })
    }

    /// Queues a record. This does no I/O, so it is safe while the caller holds a view.
    pub fn push(&mut self, record: &Record<'_>) {
        let start = self.pending.len();
        self.pending.put_u32(0);
        record.encode(&mut self.pending);
        let length = (self.pending.len() - start - 4) as u32;
        self.pending[start..start + 4].copy_from_slice(&length.to_le_bytes());
    }

    /// Writes the frames that are full.
    pub fn drain(&mut self) -> Result<()> {
        self.write(self.pending.len() / FRAME_BYTES * FRAME_BYTES)
    }

    /// Writes all that is queued.
    pub fn flush(&mut self) -> Result<()> {
        self.write(self.pending.len())?;
        Ok(self.out.flush()?)
    }

    /// Ends the stream, after its last record.
    pub fn finish(mut self) -> Result<()> {
        self.flush()
    }

    fn write(&mut self, length: usize) -> Result<()> {
        for frame in self.pending[..length].chunks(FRAME_BYTES) {
            self.chain = xxh3_64_with_seed(frame, self.chain);
            self.out.write_all(&[&(frame.len() as u32).to_le_bytes()[..], &self.chain.to_le_bytes()].concat())?;
            self.out.write_all(frame)?;
        }
        self.pending.drain(..length);
        Ok(())
    }
}

/// Reads the records of a stream.
pub struct FrameReader<'a> {
    input: &'a mut dyn Read,
    verified: Vec<u8>,
    /// How much of `verified` has been returned as records.
    position: usize,
    chain: u64,
    interrupted: bool,
}

fn fill(input: &mut dyn Read, buffer: &mut [u8]) -> Result<()> {
    input.read_exact(buffer).map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof => Error::new(libc::EINVAL, "the stream is cut short"),
        _ => error.into(),
    })
}

fn take<const N: usize>(input: &mut dyn Read) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    fill(input, &mut bytes).map(|()| bytes)
}

impl<'a> FrameReader<'a> {
    /// Checks the magic number and the version.
    pub fn start(input: &'a mut dyn Read) -> Result<Self> {
        let mut magic = Vec::new();
        input.take(MAGIC.len() as u64).read_to_end(&mut magic)?;
        require(!magic.is_empty(), libc::EINVAL, "the stream is empty")?;
        require(MAGIC.starts_with(&magic), libc::EINVAL, "the input is not a stratafs stream")?;
        let version = u32::from_le_bytes(take(input)?);
        if version != VERSION {
            let cause = format!("the stream has version {version}, and this release reads version {VERSION}");
            return Err(Error::new(libc::EINVAL, cause));
        }
        Ok(Self { input, verified: Vec::new(), position: 0, chain: 0, interrupted: false })
    }

    /// The length of the next record, if all of it has been read.
    fn next_length(&self) -> Result<Option<usize>> {
        let Some((length, rest)) = self.verified[self.position..].split_first_chunk() else { return Ok(None) };
        match u32::from_le_bytes(*length) as usize {
            length if length > RECORD_LIMIT_BYTES => Err(malformed("a record is too long")),
            length => Ok((length <= rest.len()).then_some(length)),
        }
    }

    /// Whether a read failed because the input ended early or gave an error, and not because its bytes are wrong.
    pub(super) fn was_interrupted(&self) -> bool {
        self.interrupted
    }

    /// The next record.
    pub fn next_record(&mut self) -> Result<Record<'_>> {
        self.next(|| Ok(()))
    }

    /// The next record. `before_waiting` is called before each read of the input, which may block.
    pub(super) fn next(&mut self, mut before_waiting: impl FnMut() -> Result<()>) -> Result<Record<'_>> {
        loop {
            if let Some(length) = self.next_length()? {
                self.position += 4 + length;
                let record = Record::decode(&self.verified[self.position - length..self.position]);
                return record.map_err(|_| malformed("a record is malformed, or from a newer release"));
            }
            before_waiting()?;
            self.read_frame()?;
        }
    }

    fn read_frame(&mut self) -> Result<()> {
        const DAMAGED: &str = "the stream is damaged: a checksum is wrong";
        self.verified.drain(..std::mem::take(&mut self.position));
        let length = u32::from_le_bytes(take(self.input).inspect_err(|_| self.interrupted = true)?) as usize;
        let checksum = u64::from_le_bytes(take(self.input).inspect_err(|_| self.interrupted = true)?);
        require((1..=FRAME_BYTES).contains(&length), libc::EINVAL, DAMAGED)?;
        let start = self.verified.len();
        self.verified.resize(start + length, 0);
        fill(self.input, &mut self.verified[start..]).inspect_err(|_| self.interrupted = true)?;
        self.chain = xxh3_64_with_seed(&self.verified[start..], self.chain);
        require(self.chain == checksum, libc::EINVAL, DAMAGED)
    }

    /// Fails unless the input has ended, so that a second stream after this one is not silently ignored.
    pub fn finish(self) -> Result<()> {
        let ended = self.position == self.verified.len() && self.input.take(1).read_to_end(&mut Vec::new())? == 0;
        require(ended, libc::EINVAL, "there is more after the end of the stream: receive one stream at a time")
    }
}
