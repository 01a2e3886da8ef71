//! The records of a stored snapshot, which are in two trees.
//!
//! The tree of *names* leads from a directory and a name to a file. The tree of *files* has all else, by file: its
//! inode, its links, its extended attributes and its extents. A first pull reads only the second.

use std::ops::Range;

use stratafs_engine::codec::{Decoder, Encode};
use stratafs_fs::records::{put_kind, take_kind};
use stratafs_fs::stream::Stat;
use stratafs_fs::{Kind, MAX_FILE_BYTES, MAX_NAME_BYTES};

use crate::Result;
use crate::error::{Decoded, decode};
use crate::pack::{Address, PACK_BYTES, PushId};
use crate::tree::KeyRange;

const INODE: u8 = 0;
const LINK: u8 = 1;
const XATTRS: u8 = 2;
const EXTENT: u8 = 3;

pub(crate) type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

/// A file, by the push that first stored it and its number in that push's stream. So no two files share an id, whatever
/// snapshots they are in, and any two snapshots can be compared.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct FileId {
    pub(crate) push: PushId,
    pub(crate) number: u64,
}

/// A name in a directory.
#[derive(Clone, Debug)]
pub(crate) struct Link {
    pub(crate) directory: FileId,
    pub(crate) name: Vec<u8>,
}

/// What a key in the tree of files says, after the file's id.
pub(crate) enum Field {
    Inode,
    Link(Link),
    Xattrs,
    /// The extent that ends at this offset. Keyed so, the extent that holds an offset is the first one after it.
    Extent(u64),
}

#[derive(Clone, Debug)]
pub(crate) struct Inode {
    pub(crate) kind: Kind,
    pub(crate) rdev: u32,
    pub(crate) stat: Stat,
    pub(crate) target: Vec<u8>,
}

/// Bytes of a file that follow each other in a pack. What no extent covers reads as zeros.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Extent {
    pub(crate) offset: u64,
    pub(crate) address: Address,
    /// The file and the offset that it was reflinked from. It is a hint: that file may have changed since.
    pub(crate) source: Option<(FileId, u64)>,
}

impl FileId {
    pub(crate) const ROOT: Self = Self { push: PushId(0), number: 0 };

    pub(crate) fn encode(self) -> Vec<u8> {
        let mut out = Vec::with_capacity(24);
        self.push.encode(&mut out);
        out.put_ordered(self.number);
        out
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Decoded<Self> {
        Ok(Self { push: PushId::decode(input)?, number: input.ordered()? })
    }

    fn key(self, tag: u8) -> Vec<u8> {
        let mut key = self.encode();
        key.push(tag);
        key
    }

    pub(crate) fn inode_key(self) -> Vec<u8> {
        self.key(INODE)
    }

    pub(crate) fn link_key(self, link: &Link) -> Vec<u8> {
        [self.key(LINK), link.key()].concat()
    }

    pub(crate) fn xattrs_key(self) -> Vec<u8> {
        self.key(XATTRS)
    }

    pub(crate) fn extent_key(self, end: u64) -> Vec<u8> {
        let mut key = self.key(EXTENT);
        key.put_ordered(end);
        key
    }

    pub(crate) fn all_keys(self) -> KeyRange {
        (self.key(INODE), self.key(u8::MAX))
    }

    /// A range that has the keys of its links, and no others.
    pub(crate) fn link_keys(self) -> KeyRange {
        (self.key(LINK), [self.key(LINK), vec![u8::MAX; 9]].concat())
    }

    /// The keys of the extents that end within `bytes`. The one that ends after them is nearly always in the same node.
    pub(crate) fn likely_extent_keys(self, bytes: &Range<u64>) -> KeyRange {
        (self.extent_key(bytes.start + 1), self.extent_key(bytes.end))
    }

    /// The keys that the extents which overlap `bytes` can have.
    fn extent_keys(self, bytes: &Range<u64>) -> KeyRange {
        (self.extent_key(bytes.start + 1), self.extent_key(bytes.end + u64::from(PACK_BYTES)))
    }
}

impl Link {
    /// Its key in the tree of names.
    pub(crate) fn key(&self) -> Vec<u8> {
        [&self.directory.encode()[..], &self.name].concat()
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Decoded<Self> {
        let (directory, name) = (FileId::decode(input)?, input.take(input.rest().len())?.to_vec());
        input.require(name.len() <= MAX_NAME_BYTES).map(|()| Self { directory, name })
    }
}

impl Field {
    pub(crate) fn of_key(key: &[u8]) -> Result<(FileId, Self)> {
        decode(key, |input| {
            let file = FileId::decode(input)?;
            match input.u8()? {
                INODE => Ok((file, Self::Inode)),
                LINK => Ok((file, Self::Link(Link::decode(input)?))),
                XATTRS => Ok((file, Self::Xattrs)),
                EXTENT => Ok((file, Self::Extent(input.ordered()?))),
                _ => Err(input.malformed()),
            }
        })
    }
}

impl Inode {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_kind(&mut out, self.kind);
        out.put_varint(self.rdev.into());
        self.stat.encode(&mut out);
        out.put_bytes(&self.target);
        out
    }

    pub(crate) fn decode(value: &[u8]) -> Result<Self> {
        decode(value, |input| {
            let (kind, rdev, stat) = (take_kind(input)?, input.narrow()?, Stat::decode(input)?);
            Ok(Self { kind, rdev, stat, target: input.bytes()?.to_vec() })
        })
    }
}

/// A file without extended attributes has no such record.
pub(crate) fn encode_xattrs(xattrs: &Xattrs) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    xattrs.iter().flat_map(|(name, value)| [name, value]).for_each(|bytes| out.put_bytes(bytes));
    (!out.is_empty()).then_some(out)
}

pub(crate) fn decode_xattrs(value: &[u8]) -> Result<Xattrs> {
    decode(value, |input| {
        let mut xattrs = Xattrs::new();
        while !input.is_empty() {
            xattrs.push((input.bytes()?.to_vec(), input.bytes()?.to_vec()));
        }
        Ok(xattrs)
    })
}

impl Extent {
    pub(crate) fn end(&self) -> u64 {
        self.offset + u64::from(self.address.length)
    }

    pub(crate) fn bytes(&self) -> Range<u64> {
        self.offset..self.end()
    }

    /// The file and the range that it was reflinked from.
    pub(crate) fn source_bytes(&self) -> Option<(FileId, Range<u64>)> {
        self.source.map(|(file, offset)| (file, offset..offset + u64::from(self.address.length)))
    }

    /// Whether `next` follows it, both in the file and in the pack.
    pub(crate) fn is_continued_by(&self, next: &Self) -> bool {
        (self.end(), self.address.pack, self.address.end()) == (next.offset, next.address.pack, next.address.offset)
    }

    /// The part that lies within `bytes` of the file, if any does.
    pub(crate) fn clip(&self, bytes: Range<u64>) -> Option<Self> {
        let (start, end) = (self.offset.max(bytes.start), self.end().min(bytes.end));
        (start < end).then(|| {
            let (skipped, length) = (start - self.offset, (end - start) as u32);
            let address = Address { offset: self.address.offset + skipped as u32, length, ..self.address };
            Self { offset: start, address, source: self.source.map(|(file, offset)| (file, offset + skipped)) }
        })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.address.encode(&mut out);
        if let Some((file, offset)) = self.source {
            out.extend(file.encode());
            out.put_varint(offset);
        }
        out
    }

    pub(crate) fn decode(end: u64, value: &[u8]) -> Result<Self> {
        decode(value, |input| {
            let address = Address::decode(input)?;
            let source = if input.is_empty() { None } else { Some((FileId::decode(input)?, input.varint()?)) };
            input.require((address.length.into()..=MAX_FILE_BYTES).contains(&end))?;
            input.require(source.is_none_or(|(_, offset)| offset <= MAX_FILE_BYTES))?;
            Ok(Self { offset: end - u64::from(address.length), address, source })
        })
    }

    /// The extent that an entry of the tree of files is, if it is one.
    pub(crate) fn of_entry(key: &[u8], value: &[u8]) -> Result<Option<Self>> {
        match Field::of_key(key)? {
            (_, Field::Extent(end)) => Self::decode(end, value).map(Some),
            _ => Ok(None),
        }
    }

    /// The extents of a file that overlap `bytes`. `first` finds the first entry in a range of keys.
    pub(crate) fn overlapping(
        file: FileId,
        mut bytes: Range<u64>,
        mut first: impl FnMut(&[u8], &[u8]) -> Result<Option<(Vec<u8>, Vec<u8>)>>,
    ) -> Result<Vec<Self>> {
        let mut extents = Vec::new();
        while !bytes.is_empty()
            && let (from, to) = file.extent_keys(&bytes)
            && let Some((key, value)) = first(&from, &to)?
            && let Some(extent) =
                Self::of_entry(&key, &value)?.filter(|it| it.offset < bytes.end && it.end() > bytes.start)
        {
            bytes.start = extent.end();
            extents.push(extent);
        }
        Ok(extents)
    }
}
