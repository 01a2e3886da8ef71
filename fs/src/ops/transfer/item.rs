//! One step of a depth-first walk over a tree, and its encoding between the command and the daemon.

use std::io::{self, ErrorKind, Read, Write};

use stratafs_engine::codec::{Decoder, Encode};

use crate::name::check_name;
use crate::volume::records::{put_kind, put_time, take_kind, take_time};
use crate::{Kind, MAX_FILE_BYTES, Timestamp};

/// The most data in one item.
pub const PIECE_BYTES: u64 = 1 << 20;

/// The name and the value of each extended attribute of a file.
pub type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

/// All that is copied of a file, but for its data and its extended attributes.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "the fields are those of `Attributes`")]
pub struct Header {
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    /// Zero for all but regular files.
    pub size: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    /// Empty for all but symlinks.
    pub target: Vec<u8>,
    /// If the file has several names: the number by which an [`Item::Link`] refers to it.
    pub link_id: Option<u64>,
}

/// What lies between a `Begin` and its `End` belongs to that file: its data, or its entries in the order of their
/// names.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Item {
    /// Starts a file. The first item starts the root, whose name is empty.
    Begin { name: Vec<u8>, header: Header },
    /// Bytes of a regular file. What no item covers is a hole.
    Data { offset: u64, bytes: Vec<u8> },
    /// Ends the innermost file.
    End { xattrs: Xattrs },
    /// Another name of an earlier file.
    Link { name: Vec<u8>, link_id: u64 },
    /// An entry could not be read, or with an empty name a part of the innermost file.
    Damaged { name: Vec<u8>, cause: String },
}

impl Item {
    /// The name of the entry that it is about, if it is not about the innermost file.
    pub fn name(&self) -> Option<&[u8]> {
        match self {
            Self::Begin { name, .. } | Self::Link { name, .. } | Self::Damaged { name, .. } => Some(name),
            Self::Data { .. } | Self::End { .. } => None,
        }
    }

    /// Whether it is valid while a file of that kind, or none, is the innermost. A valid name is one path component.
    pub fn may_follow(&self, innermost: Option<Kind>) -> bool {
        match (self, innermost) {
            (Self::Begin { name, .. }, None) => name.is_empty(),
            (Self::Begin { name, .. } | Self::Link { name, .. }, Some(Kind::Directory)) => check_name(name).is_ok(),
            (Self::Data { offset, bytes }, Some(Kind::File)) => *offset <= MAX_FILE_BYTES - bytes.len() as u64,
            (Self::End { .. } | Self::Damaged { .. }, Some(_)) => true,
            _ => false,
        }
    }

    /// About how much memory it takes.
    pub fn weight_bytes(&self) -> usize {
        let payload = match self {
            Self::Data { bytes, .. } => bytes.len(),
            Self::End { xattrs } => xattrs.iter().map(|(name, value)| name.len() + value.len()).sum(),
            _ => 0,
        };
        payload + 1024
    }

    /// Writes the lengths of its fields and of its data as two `u32`, then the fields, then the data.
    pub fn write_to(&self, out: &mut dyn Write) -> io::Result<()> {
        let data = if let Self::Data { bytes, .. } = self { &bytes[..] } else { &[] };
        let mut fields = Vec::with_capacity(128);
        self.encode_fields(&mut fields);
        let lengths = [fields.len(), data.len()].map(|length| (length as u32).to_le_bytes());
        [lengths.as_flattened(), &fields, data].into_iter().try_for_each(|bytes| out.write_all(bytes))
    }

    /// Reads the next item, or `None` at the end of the input.
    pub fn read_from(input: &mut dyn Read) -> io::Result<Option<Self>> {
        let malformed = || io::Error::new(ErrorKind::InvalidData, "the items of the tree are malformed");
        let mut lengths = [[0; 4]; 2];
        match input.read_exact(lengths.as_flattened_mut()) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
            outcome => outcome?,
        }
        let [fields, data] = lengths.map(|length| {
            let length = Some(u32::from_le_bytes(length)).filter(|&length| u64::from(length) <= PIECE_BYTES);
            let mut bytes = vec![0; length.ok_or_else(malformed)? as usize];
            input.read_exact(&mut bytes).map(|()| bytes)
        });
        Self::decode(&fields?, data?).map(Some).map_err(|_| malformed())
    }

    fn encode_fields(&self, out: &mut Vec<u8>) {
        match self {
            Self::Begin { name, header } => {
                let Header { kind, mode, uid, gid, rdev, size, atime, mtime, ref target, link_id } = *header;
                out.put_u8(b'B');
                out.put_bytes(name);
                put_kind(out, kind);
                [mode.into(), uid.into(), gid.into(), rdev.into(), size].into_iter().for_each(|n| out.put_varint(n));
                [atime, mtime].into_iter().for_each(|time| put_time(out, time, Timestamp::default()));
                out.put_bytes(target);
                link_id.into_iter().for_each(|link_id| out.put_varint(link_id));
            }
            Self::Data { offset, .. } => {
                out.put_u8(b'D');
                out.put_varint(*offset);
            }
            Self::End { xattrs } => {
                out.put_u8(b'E');
                xattrs.iter().flat_map(|(name, value)| [name, value]).for_each(|bytes| out.put_bytes(bytes));
            }
            Self::Link { name, link_id } => {
                out.put_u8(b'L');
                out.put_bytes(name);
                out.put_varint(*link_id);
            }
            Self::Damaged { name, cause } => {
                out.put_u8(b'X');
                out.put_bytes(name);
                out.put_bytes(cause.as_bytes());
            }
        }
    }

    fn decode(fields: &[u8], data: Vec<u8>) -> stratafs_engine::Result<Self> {
        let mut input = Decoder::new(fields, "item of a tree");
        let item = match input.u8()? {
            b'B' => Self::Begin { name: input.bytes()?.to_vec(), header: decode_header(&mut input)? },
            b'D' => Self::Data { offset: input.varint()?, bytes: data },
            b'E' => {
                let mut xattrs = Xattrs::new();
                while !input.is_empty() {
                    xattrs.push((input.bytes()?.to_vec(), input.bytes()?.to_vec()));
                }
                Self::End { xattrs }
            }
            b'L' => Self::Link { name: input.bytes()?.to_vec(), link_id: input.varint()? },
            b'X' => {
                Self::Damaged { name: input.bytes()?.to_vec(), cause: String::from_utf8_lossy(input.bytes()?).into() }
            }
            _ => return Err(input.malformed()),
        };
        input.finish().map(|()| item)
    }
}

fn decode_header(input: &mut Decoder<'_>) -> stratafs_engine::Result<Header> {
    Ok(Header {
        kind: take_kind(input)?,
        mode: input.narrow::<u16>()? & 0o7777,
        uid: input.narrow()?,
        gid: input.narrow()?,
        rdev: input.narrow()?,
        size: input.varint()?,
        atime: take_time(input, Timestamp::default())?,
        mtime: take_time(input, Timestamp::default())?,
        target: input.bytes()?.to_vec(),
        link_id: (!input.is_empty()).then(|| input.varint()).transpose()?,
    })
}
