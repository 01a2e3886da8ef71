//! The two small records of a store: the manifest of a snapshot, and the lease of a push that has not finished.

use stratafs_engine::Uuid;
use stratafs_engine::codec::{Decoder, Encode};
use stratafs_fs::Timestamp;
use stratafs_fs::records::{put_time, take_time};

use crate::error::Decoded;
use crate::pack::PushId;
use crate::tree::Root;

/// How many earlier snapshots a manifest keeps the metadata of.
const MAX_ANCESTORS: usize = 4;

/// The metadata of a snapshot. `records` describes the two trees.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Contents {
    pub(crate) uuid: Uuid,
    pub(crate) created: Timestamp,
    pub(crate) names: Option<Root>,
    pub(crate) files: Option<Root>,
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Manifest {
    pub(crate) name: Vec<u8>,
    pub(crate) push: PushId,
    /// The first push in the line of bases. Snapshots of different families have nothing in common.
    pub(crate) family: PushId,
    pub(crate) logical_bytes: u64,
    pub(crate) contents: Contents,
    /// The base, its base and so on. Their trees stay when they are deleted, though not their data, so that an image
    /// which has one of them can still pull only the difference.
    pub(crate) ancestors: Vec<Contents>,
}

/// Keeps pruning away from the packs of a push, and from all that its base refers to.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Lease {
    pub(crate) name: Vec<u8>,
    pub(crate) uuid: Uuid,
    pub(crate) base: Option<Manifest>,
}

impl Contents {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.uuid.as_bytes());
        put_time(out, self.created, Timestamp::default());
        Root::encode(self.names, out);
        Root::encode(self.files, out);
    }

    fn decode(input: &mut Decoder<'_>) -> Decoded<Self> {
        let (uuid, created) = (Uuid::from_bytes(input.array()?), take_time(input, Timestamp::default())?);
        Ok(Self { uuid, created, names: Root::decode(input)?, files: Root::decode(input)? })
    }
}

impl Manifest {
    /// The ancestors of a snapshot that has this one as its base.
    pub(crate) fn lineage(&self) -> Vec<Contents> {
        std::iter::once(self.contents).chain(self.ancestors.iter().copied()).take(MAX_ANCESTORS).collect()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_bytes(&self.name);
        self.push.encode(&mut out);
        self.family.encode(&mut out);
        out.put_varint(self.logical_bytes);
        std::iter::once(&self.contents).chain(&self.ancestors).for_each(|contents| contents.encode(&mut out));
        out
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Decoded<Self> {
        let (name, push, family) = (input.bytes()?.to_vec(), PushId::decode(input)?, PushId::decode(input)?);
        let (logical_bytes, contents, mut ancestors) = (input.varint()?, Contents::decode(input)?, Vec::new());
        while !input.is_empty() {
            ancestors.push(Contents::decode(input)?);
        }
        Ok(Self { name, push, family, logical_bytes, contents, ancestors })
    }
}

impl Lease {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_bytes(&self.name);
        out.extend_from_slice(self.uuid.as_bytes());
        out.extend(self.base.iter().flat_map(Manifest::encode));
        out
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Decoded<Self> {
        let (name, uuid) = (input.bytes()?.to_vec(), Uuid::from_bytes(input.array()?));
        Ok(Self { name, uuid, base: (!input.is_empty()).then(|| Manifest::decode(input)).transpose()? })
    }
}
