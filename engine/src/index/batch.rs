//! A list of changes to an index, kept in the encoding that the log stores.

use super::{INDEX_KEY_LIMIT, INDEX_VALUE_LIMIT};
use crate::codec::{Decoder, Encode};
use crate::{Result, Version};

const PUT: u8 = 1;
const DELETE: u8 = 2;
const CREATE: u8 = 3;
const CLONE: u8 = 4;
const REMOVE: u8 = 5;

/// One change. An index answers one that breaks the rules below, as a damaged log might, with an error.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Op<'a> {
    /// Sets a key in a version that has no children.
    Put { version: Version, key: &'a [u8], value: &'a [u8] },
    /// Removes a key, if it is there, from a version that has no children.
    Delete { version: Version, key: &'a [u8] },
    /// Adds an empty root. Its number has never been used.
    Create { version: Version },
    /// Adds a child that sees all that `parent` sees. Its number has never been used, and is above the parent's.
    Clone { parent: Version, child: Version },
    /// Removes a version that has at most one child. The child takes its place and still sees what it saw.
    /// A parent left with no children may be written again.
    Remove { version: Version },
}

/// Changes that take effect together.
#[derive(Clone, Debug, Default)]
pub(crate) struct Batch(Vec<u8>);

impl Batch {
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        Self(Vec::with_capacity(bytes))
    }

    /// Checks bytes from the log.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut decoder = Decoder::new(bytes, "log record");
        while !decoder.is_empty() {
            decode_op(&mut decoder)?;
        }
        Ok(Self(bytes.to_vec()))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn push(&mut self, op: Op<'_>) {
        let (tag, version) = match op {
            Op::Put { version, .. } => (PUT, version),
            Op::Delete { version, .. } => (DELETE, version),
            Op::Create { version } => (CREATE, version),
            Op::Clone { parent, .. } => (CLONE, parent),
            Op::Remove { version } => (REMOVE, version),
        };
        self.0.put_u8(tag);
        self.0.put_varint(version.0);
        match op {
            Op::Put { key, value, .. } => {
                self.0.put_bytes(key);
                self.0.put_bytes(value);
            }
            Op::Delete { key, .. } => self.0.put_bytes(key),
            Op::Clone { child, .. } => self.0.put_varint(child.0),
            Op::Create { .. } | Op::Remove { .. } => {}
        }
    }

    /// Puts a value, or deletes the key if there is none.
    pub(crate) fn set(&mut self, version: Version, key: &[u8], value: Option<&[u8]>) {
        self.push(value.map_or(Op::Delete { version, key }, |value| Op::Put { version, key, value }));
    }

    pub(crate) fn append(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Op<'_>> {
        self.iter_from(0).map(|(_, op)| op)
    }

    /// The changes from the one at byte `offset` on, each with its own offset.
    pub(crate) fn iter_from(&self, offset: usize) -> impl Iterator<Item = (usize, Op<'_>)> {
        let mut decoder = Decoder::new(&self.0[offset..], "batch");
        std::iter::from_fn(move || {
            let offset = self.0.len() - decoder.rest().len();
            if decoder.is_empty() { None } else { decode_op(&mut decoder).ok().map(|op| (offset, op)) }
        })
    }
}

fn decode_op<'a>(decoder: &mut Decoder<'a>) -> Result<Op<'a>> {
    let tag = decoder.u8()?;
    let version = Version(decoder.varint()?);
    Ok(match tag {
        PUT => Op::Put { version, key: decode_key(decoder)?, value: decode_value(decoder)? },
        DELETE => Op::Delete { version, key: decode_key(decoder)? },
        CREATE => Op::Create { version },
        CLONE => Op::Clone { parent: version, child: Version(decoder.varint()?) },
        REMOVE => Op::Remove { version },
        _ => return Err(decoder.malformed()),
    })
}

fn decode_key<'a>(decoder: &mut Decoder<'a>) -> Result<&'a [u8]> {
    let key = decoder.bytes()?;
    decoder.require((1..=INDEX_KEY_LIMIT).contains(&key.len())).map(|()| key)
}

fn decode_value<'a>(decoder: &mut Decoder<'a>) -> Result<&'a [u8]> {
    let value = decoder.bytes()?;
    decoder.require(value.len() <= INDEX_VALUE_LIMIT).map(|()| value)
}
