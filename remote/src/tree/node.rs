//! A node, and the references to one.

use stratafs_engine::codec::{Decoder, Encode};

use crate::error::{Decoded, decode};
use crate::pack::Address;
use crate::{Error, Result};

/// A push rewrites a node for each record that it changes, so nodes are small. One large record makes a larger node.
const NODE_BYTES: usize = 1280;
// What a reader accepts.
const MAX_NODE_BYTES: u32 = 512 << 10;
const MAX_ENTRIES: usize = 1024;
const MAX_KEY_BYTES: usize = 320;
const MAX_LEVEL: u8 = 32;

pub(super) const OUT_OF_ORDER: Error = Error::Invalid("its keys are out of order");

/// A key and its value.
pub(crate) type Entry = (Vec<u8>, Vec<u8>);

/// The top node of a tree that is not empty.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Root {
    pub(crate) level: u8,
    pub(crate) address: Address,
}

/// A node as the level above it describes it.
#[derive(Clone, Debug)]
pub(crate) struct Child {
    pub(crate) level: u8,
    pub(crate) address: Address,
    /// Unknown for a root.
    pub(crate) first_key: Option<Vec<u8>>,
}

#[derive(Debug)]
pub(crate) struct Node {
    pub(crate) level: u8,
    /// Sorted, and never empty.
    pub(crate) entries: Vec<Entry>,
}

fn take_address(input: &mut Decoder<'_>) -> Decoded<Address> {
    let address = Address::decode(input)?;
    input.require(address.length <= MAX_NODE_BYTES).map(|()| address)
}

impl Root {
    pub(crate) fn encode(root: Option<Self>, out: &mut Vec<u8>) {
        out.put_u8(root.map_or(0, |root| root.level + 1));
        root.into_iter().for_each(|root| root.address.encode(out));
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Decoded<Option<Self>> {
        let Some(level) = input.u8()?.checked_sub(1) else { return Ok(None) };
        input.require(level <= MAX_LEVEL)?;
        Ok(Some(Self { level, address: take_address(input)? }))
    }
}

impl From<Root> for Child {
    fn from(Root { level, address }: Root) -> Self {
        Self { level, address, first_key: None }
    }
}

impl Child {
    /// The node at `level` that an entry of the level above refers to.
    pub(crate) fn of(level: u8, key: &[u8], value: &[u8]) -> Result<Self> {
        Ok(Self { level, address: decode(value, take_address)?, first_key: Some(key.to_vec()) })
    }

    /// Levels must fall by one and first keys must match. That bounds every walk of a tree, whatever the store holds.
    pub(super) fn check(&self, node: &Node) -> Result<()> {
        let fits = node.level == self.level && self.first_key.as_ref().is_none_or(|key| *key == node.entries[0].0);
        if fits { Ok(()) } else { Err(Error::Invalid("a node is not the one that its parent describes")) }
    }
}

fn shared_prefix_bytes(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

impl Node {
    pub(crate) fn children(&self) -> impl Iterator<Item = Result<Child>> {
        self.entries.iter().filter(|_| self.level > 0).map(|(key, value)| Child::of(self.level - 1, key, value))
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.entries.iter().map(|(key, value)| 2 * size_of::<Entry>() + key.len() + value.len()).sum()
    }

    /// Cuts a run of entries into nodes of about equal size.
    pub(super) fn split(entries: &[Entry]) -> Vec<&[Entry]> {
        let size = |index: usize| {
            let ((key, value), previous) = (&entries[index], &entries[index.saturating_sub(1)].0);
            3 + key.len() - shared_prefix_bytes(key, previous) + value.len()
        };
        let total: usize = (0..entries.len()).map(size).sum();
        let target = total.div_ceil(total.div_ceil(NODE_BYTES).max(1));
        let (mut nodes, mut first, mut filled) = (Vec::new(), 0, 0);
        for index in 0..entries.len() {
            filled += size(index);
            if filled >= target || index + 1 == entries.len() {
                nodes.push(&entries[first..=index]);
                (first, filled) = (index + 1, 0);
            }
        }
        nodes
    }

    pub(super) fn encode(level: u8, entries: &[Entry]) -> Vec<u8> {
        debug_assert!((1..=MAX_ENTRIES).contains(&entries.len()) && entries.is_sorted_by(|a, b| a.0 < b.0));
        let (mut out, mut previous) = (vec![level], &[][..]);
        for (key, value) in entries {
            debug_assert!(key.len() <= MAX_KEY_BYTES);
            let shared = shared_prefix_bytes(key, std::mem::replace(&mut previous, key));
            out.put_varint(shared as u64);
            out.put_bytes(&key[shared..]);
            out.put_bytes(value);
        }
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        decode(bytes, |input| {
            let (level, mut entries) = (input.u8()?, Vec::<Entry>::new());
            while entries.is_empty() || !input.is_empty() {
                let previous = entries.last().map_or(&[][..], |(key, _)| key);
                let prefix = previous.get(..input.narrow()?).ok_or_else(|| input.malformed())?;
                let key = [prefix, input.bytes()?].concat();
                input.require(previous < &key[..] && key.len() <= MAX_KEY_BYTES && entries.len() < MAX_ENTRIES)?;
                entries.push((key, input.bytes()?.to_vec()));
            }
            Ok(Self { level, entries })
        })
    }
}
