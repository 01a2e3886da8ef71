//! The records of a stream, and their codec.
#![allow(missing_docs, reason = "`docs/format/stream.md` describes each record and field")]

use std::ops::Range;

use stratafs_engine::codec::{Decoder, Encode};
use stratafs_engine::{Result, Uuid, WINDOW_BYTES};

use crate::volume::records::{Inode, put_kind, put_time, take_kind, take_time};
use crate::volume::tree::Xattrs;
use crate::{Kind, MAX_FILE_BYTES, Timestamp};

/// A file, numbered in the order in which the stream finds or creates it.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct FileNumber(pub u64);

impl FileNumber {
    pub const ROOT: Self = Self(0);
}

/// The attributes of a file that `stat` shows and that can be set.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Stat {
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    /// Zero for all but regular files.
    pub size: u64,
    /// ctime, mtime, btime and atime.
    pub times: [Timestamp; 4],
}

impl From<&Inode> for Stat {
    fn from(inode: &Inode) -> Self {
        let Inode { mode, uid, gid, ctime, mtime, btime, atime, .. } = *inode;
        let size = if inode.kind == Kind::File { inode.size } else { 0 };
        Self { mode, uid, gid, size, times: [ctime, mtime, btime, atime] }
    }
}

/// A name in a directory.
#[derive(Clone, Copy, Debug)]
pub struct Name<'a> {
    pub directory: FileNumber,
    pub name: &'a [u8],
}

/// A range of a regular file, no longer than a window.
#[derive(Clone, Debug)]
pub struct Span {
    pub file: FileNumber,
    pub bytes: Range<u64>,
}

#[derive(Clone, Debug)]
pub enum Record<'a> {
    Begin {
        uuid: Uuid,
        created: Timestamp,
        name: &'a [u8],
        base: Option<(Uuid, &'a [u8])>,
    },
    /// Numbers the file that has this name in the base.
    Find(Name<'a>),
    /// Numbers a new file, which has no name yet.
    Create {
        kind: Kind,
        rdev: u32,
        target: &'a [u8],
    },
    Unlink(Name<'a>),
    Link(Name<'a>, FileNumber),
    Stat(FileNumber, Stat),
    /// Replaces all the extended attributes of a file.
    Xattrs(FileNumber, Xattrs),
    /// Allocates a span and writes to it. Each patch is a number of bytes to skip, and then the bytes to write.
    Write(Span, Vec<(usize, &'a [u8])>),
    Punch(Span),
    /// Reflinks a span from another file: from its state in the base, or else from its state at this point.
    Share {
        to: Span,
        from: FileNumber,
        in_base: bool,
        offset: u64,
    },
    End,
}

impl<'a> Name<'a> {
    fn encode(self, out: &mut Vec<u8>) {
        out.put_varint(self.directory.0);
        out.put_bytes(self.name);
    }

    fn decode(input: &mut Decoder<'a>) -> Result<Self> {
        Ok(Self { directory: FileNumber(input.varint()?), name: input.bytes()? })
    }
}

impl Span {
    pub fn length(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    fn encode(&self, out: &mut Vec<u8>) {
        [self.file.0, self.bytes.start, self.length()].into_iter().for_each(|number| out.put_varint(number));
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        let (file, start, length) = (FileNumber(input.varint()?), input.varint()?, input.varint()?);
        input.require(start <= MAX_FILE_BYTES && length <= WINDOW_BYTES)?;
        Ok(Self { file, bytes: start..start + length })
    }
}

impl Stat {
    pub fn encode(&self, out: &mut Vec<u8>) {
        [self.mode.into(), self.uid.into(), self.gid.into(), self.size].into_iter().for_each(|n| out.put_varint(n));
        let mut previous = Timestamp::default();
        self.times.iter().for_each(|&time| put_time(out, time, std::mem::replace(&mut previous, time)));
    }

    pub fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        let (mode, uid, gid, size) = (input.narrow()?, input.narrow()?, input.narrow()?, input.varint()?);
        input.require(mode <= 0o7777 && size <= MAX_FILE_BYTES)?;
        let (mut times, mut previous) = <([Timestamp; 4], Timestamp)>::default();
        for time in &mut times {
            previous = take_time(input, previous)?;
            *time = previous;
        }
        Ok(Self { mode, uid, gid, size, times })
    }
}

/// Decodes items until the record ends.
fn decode_rest<'a, T>(input: &mut Decoder<'a>, item: impl Fn(&mut Decoder<'a>) -> Result<T>) -> Result<Vec<T>> {
    std::iter::from_fn(|| (!input.is_empty()).then(|| item(input))).collect()
}

impl<'a> Record<'a> {
    /// The files that the record refers to.
    pub fn files(&self) -> impl Iterator<Item = FileNumber> {
        let (first, second) = match self {
            Self::Begin { .. } | Self::Create { .. } | Self::End => (None, None),
            Self::Find(name) | Self::Unlink(name) => (Some(name.directory), None),
            Self::Link(name, file) => (Some(name.directory), Some(*file)),
            Self::Stat(file, _) | Self::Xattrs(file, _) => (Some(*file), None),
            Self::Write(span, _) | Self::Punch(span) => (Some(span.file), None),
            Self::Share { to, from, .. } => (Some(to.file), Some(*from)),
        };
        first.into_iter().chain(second)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Begin { uuid, created, name, base } => {
                out.put_u8(b'B');
                put_time(out, *created, Timestamp::default());
                for (uuid, name) in std::iter::once((*uuid, *name)).chain(*base) {
                    out.extend_from_slice(uuid.as_bytes());
                    out.put_bytes(name);
                }
            }
            Self::Find(name) | Self::Unlink(name) => {
                out.put_u8(if matches!(self, Self::Find(_)) { b'F' } else { b'U' });
                name.encode(out);
            }
            Self::Create { kind, rdev, target } => {
                out.put_u8(b'C');
                put_kind(out, *kind);
                out.put_varint((*rdev).into());
                out.put_bytes(target);
            }
            Self::Link(name, file) => {
                out.put_u8(b'L');
                name.encode(out);
                out.put_varint(file.0);
            }
            Self::Stat(file, stat) => {
                out.put_u8(b'A');
                out.put_varint(file.0);
                stat.encode(out);
            }
            Self::Xattrs(file, xattrs) => {
                out.put_u8(b'X');
                out.put_varint(file.0);
                xattrs.iter().flat_map(|(name, value)| [name, value]).for_each(|bytes| out.put_bytes(bytes));
            }
            Self::Write(span, patches) => {
                out.put_u8(b'W');
                span.encode(out);
                for &(skipped, bytes) in patches {
                    out.put_varint(skipped as u64);
                    out.put_bytes(bytes);
                }
            }
            Self::Punch(span) => {
                out.put_u8(b'P');
                span.encode(out);
            }
            Self::Share { to, from, in_base, offset } => {
                out.put_u8(b'S');
                to.encode(out);
                [from.0, (*in_base).into(), *offset].into_iter().for_each(|number| out.put_varint(number));
            }
            Self::End => out.put_u8(b'E'),
        }
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut decoder = Decoder::new(bytes, "stream");
        let input = &mut decoder;
        let number = |input: &mut Decoder<'_>| input.varint().map(FileNumber);
        let snapshot = |input: &mut Decoder<'a>| Ok((Uuid::from_bytes(input.array()?), input.bytes()?));
        let record = match input.u8()? {
            b'B' => {
                let (created, (uuid, name)) = (take_time(input, Timestamp::default())?, snapshot(input)?);
                let base: Result<_> = (!input.is_empty()).then(|| snapshot(input)).transpose();
                Self::Begin { uuid, created, name, base: base? }
            }
            b'F' => Self::Find(Name::decode(input)?),
            b'C' => Self::Create { kind: take_kind(input)?, rdev: input.narrow()?, target: input.bytes()? },
            b'U' => Self::Unlink(Name::decode(input)?),
            b'L' => Self::Link(Name::decode(input)?, number(input)?),
            b'A' => Self::Stat(number(input)?, Stat::decode(input)?),
            b'X' => {
                let file = number(input)?;
                let xattrs = decode_rest(input, |input| Ok((input.bytes()?.to_vec(), input.bytes()?.to_vec())))?;
                input.require(xattrs.is_sorted_by(|a, b| a.0 < b.0))?;
                Self::Xattrs(file, xattrs)
            }
            b'W' => {
                let span = Span::decode(input)?;
                let patches = decode_rest(input, |input| Ok((input.narrow::<u32>()? as usize, input.bytes()?)))?;
                let covered: u64 = patches.iter().map(|(skipped, bytes)| (skipped + bytes.len()) as u64).sum();
                input.require(covered <= span.length())?;
                Self::Write(span, patches)
            }
            b'P' => Self::Punch(Span::decode(input)?),
            b'S' => {
                let (to, from, in_base, offset) = (Span::decode(input)?, number(input)?, input.u8()?, input.varint()?);
                input.require(in_base <= 1)?;
                Self::Share { to, from, in_base: in_base == 1, offset }
            }
            b'E' => Self::End,
            _ => return Err(input.malformed()),
        };
        decoder.finish().map(|()| record)
    }
}
