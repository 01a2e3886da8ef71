//! The encoding of the index's records in the catalog. Tags and other identifiers are never 0, so 0 stands for none.

use std::sync::Arc;

use super::array::{Array, LostKeys};
use super::compaction::CompactionRecord;
use super::counts::{Counts, NodeCounts};
use super::head::Span;
use super::ids::{ArrayId, SegmentId, Tag};
use super::parity;
use super::plan::LEVEL_LIMIT;
use super::segment::{Body, INLINE_LIMIT_BYTES, Segment, Stored};
use super::tree::{ArrayTree, DfsIndex, NO_NODE};
use super::versions::SavedVersion;
use crate::codec::{Decoder, Encode};
use crate::store::Placement;
use crate::{Result, Version};

/// No counted number or size is as large, so sums and products of them do not overflow.
pub(super) const NUMBER_LIMIT: u64 = 1 << 54;

pub(super) fn number(decoder: &mut Decoder<'_>) -> Result<u64> {
    let number = decoder.varint()?;
    decoder.require(number < NUMBER_LIMIT).map(|()| number)
}

fn put_tag(out: &mut Vec<u8>, tag: Option<Tag>) {
    out.put_varint(tag.map_or(0, |tag| tag.0));
}

fn tag(decoder: &mut Decoder<'_>) -> Result<Option<Tag>> {
    number(decoder).map(|number| (number != 0).then_some(Tag(number)))
}

fn list<T>(decoder: &mut Decoder<'_>, mut item: impl FnMut(&mut Decoder<'_>) -> Result<T>) -> Result<Vec<T>> {
    (0..decoder.varint()?).map(|_| item(decoder)).collect()
}

impl SavedVersion {
    pub(super) fn encode(self, version: Version, out: &mut Vec<u8>) {
        out.put_varint(self.parent.map_or(0, |parent| version.0 - parent.0));
        put_tag(out, self.top);
    }

    pub(super) fn decode(version: Version, decoder: &mut Decoder<'_>) -> Result<Self> {
        let distance = decoder.varint()?;
        decoder.require(distance <= version.0)?;
        Ok(Self { parent: (distance != 0).then(|| Version(version.0 - distance)), top: tag(decoder)? })
    }
}

impl Array {
    /// Everything but its segments, which have records of their own.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.level << 1 | u8::from(self.is_raw));
        put_tag(out, self.below);
        out.put_varint(self.counts.entries);
        out.put_varint(self.counts.tombstones);
        out.put_varint(self.tree.len() as u64);
        for (node, counts) in self.tree.nodes().zip(&self.counts.nodes) {
            out.put_varint(if node == 0 { 0 } else { (node - self.tree.parent(node)).into() });
            put_tag(out, self.tree.tag(node));
            [counts.own, counts.own - counts.lead, counts.live, counts.hides]
                .into_iter()
                .for_each(|count| out.put_varint(count));
        }
        out.put_varint(self.lost.len() as u64);
        for lost in &self.lost {
            out.put_varint(lost.node.into());
            out.put_bytes(&lost.keys.start);
            out.put_bytes(&lost.keys.end);
        }
    }

    pub(super) fn decode(id: ArrayId, decoder: &mut Decoder<'_>) -> Result<Self> {
        let flags = decoder.u8()?;
        let below = tag(decoder)?;
        let mut counts = Counts { entries: number(decoder)?, tombstones: number(decoder)?, ..Counts::default() };
        let mut nodes = Vec::new();
        for node in 0..decoder.narrow::<DfsIndex>()? {
            let (distance, tag) = (decoder.narrow::<DfsIndex>()?, tag(decoder)?);
            let (own, duplicates, live, hides) =
                (number(decoder)?, number(decoder)?, number(decoder)?, number(decoder)?);
            counts.size += own;
            let has_parent = distance <= node && (distance == 0) == (node == 0);
            // Tags fall along every route, so none can loop.
            decoder.require(
                has_parent && (tag.is_none() || tag > below) && duplicates <= own && counts.size < NUMBER_LIMIT,
            )?;
            nodes.push((if node == 0 { NO_NODE } else { node - distance }, tag));
            counts.nodes.push(NodeCounts { own, lead: own - duplicates, live, hides });
        }
        let (tree, node_map) = ArrayTree::build(&nodes);
        decoder.require(tree.len() > 0 && node_map.into_iter().eq(tree.nodes()) && flags >> 1 <= LEVEL_LIMIT)?;
        let lost = list(decoder, |decoder| {
            let lost = LostKeys { node: decoder.narrow()?, keys: decoder.bytes()?.to_vec()..decoder.bytes()?.to_vec() };
            decoder.require(tree.nodes().contains(&lost.node)).map(|()| lost)
        })?;
        Ok(Self {
            id,
            level: flags >> 1,
            is_raw: flags & 1 != 0,
            below,
            tree: Arc::new(tree),
            counts,
            lost,
            ..Self::default()
        })
    }
}

impl Segment {
    pub(super) fn encode(&self, array: ArrayId, out: &mut Vec<u8>) {
        out.put_varint(array.0);
        match &self.body {
            Body::Inline(leaf) => {
                out.put_varint(0);
                out.put_bytes(leaf);
            }
            Body::Stored(Stored { placement, head }) => {
                out.put_varint(head.start.into());
                out.put_varint(head.bytes().len() as u64);
                out.put_u64(head.checksum);
                placement.encode(out);
                out.put_bytes(&self.first_key);
                out.put_bytes(&self.last_key);
            }
        }
    }

    pub(super) fn decode(id: SegmentId, decoder: &mut Decoder<'_>) -> Result<(ArrayId, Self)> {
        let array = ArrayId(number(decoder)?);
        let start: u32 = decoder.narrow()?;
        if start == 0 {
            let leaf = decoder.bytes()?;
            decoder.require(leaf.len() <= INLINE_LIMIT_BYTES)?;
            return Ok((array, Self::inline(id, leaf.into()).map_err(|_| decoder.malformed())?));
        }
        let head = Span { start, end: start.saturating_add(decoder.narrow()?), checksum: decoder.u64()? };
        let stored = Stored { placement: Placement::decode(decoder)?, head };
        let (first_key, last_key) = (decoder.bytes()?, decoder.bytes()?);
        let is_sized =
            head.start < head.end && stored.placement.blocks() == parity::total_blocks(stored.data_blocks()) as u64;
        decoder.require(is_sized && first_key <= last_key)?;
        Ok((array, Self { id, first_key: first_key.into(), last_key: last_key.into(), body: Body::Stored(stored) }))
    }
}

impl CompactionRecord {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        for arrays in [&self.inputs, &self.outputs] {
            out.put_varint(arrays.len() as u64);
            arrays.iter().for_each(|array| out.put_varint(array.0));
        }
        out.put_varint(self.plan.len() as u64);
        self.plan.iter().for_each(|output| out.put_varint(output.wrapping_add(1).into()));
        out.put_bytes(&self.partition);
    }

    pub(super) fn decode(decoder: &mut Decoder<'_>) -> Result<Self> {
        let record = Self {
            inputs: list(decoder, |decoder| number(decoder).map(ArrayId))?,
            outputs: list(decoder, |decoder| number(decoder).map(ArrayId))?,
            plan: list(decoder, |decoder| Ok(decoder.narrow::<u32>()?.wrapping_sub(1)))?,
            partition: decoder.bytes()?.to_vec(),
        };
        decoder
            .require(!record.inputs.is_empty() && !record.outputs.is_empty() && !record.partition.is_empty())
            .map(|()| record)
    }
}
