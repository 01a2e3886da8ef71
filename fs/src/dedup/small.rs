//! Sharing files that are small enough to be kept in the index.
//!
//! Such a file has no block to share. Giving it one pays only if its copies together take more than a block, so they
//! are gathered by checksum first.

use stratafs_engine::cbt::Aggregator;
use stratafs_engine::wb::Storage;
use stratafs_engine::{BLOCK_BYTES, Block, Window};

use super::pass::{MEMORY_BYTES, Pass};
use super::share::Place;
use crate::{NodeId, Result};

/// About what sharing a block adds to the index, with a margin: the window, and the ledger's record.
const SHARING_COST_BYTES: u64 = 128;

/// By checksum, birth and file: the bytes that sharing would save.
pub(super) struct SmallFiles(Aggregator<3, 1>);

/// The files that have one checksum.
#[derive(Default)]
struct Group {
    checksum: u64,
    /// A block with these contents, once there is one.
    source: Option<Place>,
    waiting: Vec<Place>,
    saving_bytes: u64,
    last_birth: u64,
}

impl SmallFiles {
    pub(super) fn new() -> Self {
        Self(Aggregator::new(MEMORY_BYTES))
    }

    pub(super) fn add(&mut self, place: Place, window: &Window) -> Result<()> {
        let saving = window.inline_bytes().unwrap_or(0).saturating_sub(SHARING_COST_BYTES);
        if let (1.., Block::Data { checksum }, Some(birth)) = (saving, window.block(0), window.birth(0)) {
            self.0.add([checksum, birth, place.handle.node(place.inode).0], [saving])?;
        }
        Ok(())
    }

    pub(super) fn share(self, pass: &mut Pass<'_, impl Storage>) -> Result<()> {
        let mut current = None::<Group>;
        for (count, row) in self.0.finish()?.enumerate() {
            let ([checksum, birth, node], [saving]) = row.map(|row| (row.key, row.value))?;
            if count % 256 == 0 && !pass.goes_on() {
                break;
            }
            let mut group = match current.take().filter(|group| group.checksum == checksum) {
                Some(group) => group,
                None => {
                    let recorded = pass.index.get(checksum)?.map(Place::from);
                    let source = recorded.filter(|&source| pass.prober.locate(source, checksum).is_some());
                    Group { checksum, source, ..Group::default() }
                }
            };
            group.waiting.push(Place { handle: NodeId(node).handle(), inode: NodeId(node).object(), block: 0 });
            // Branches that inherited one copy do not each take space for it.
            if std::mem::replace(&mut group.last_birth, birth) != birth {
                group.saving_bytes += saving;
            }
            if group.source.is_none()
                && group.saving_bytes > BLOCK_BYTES as u64
                && let Some(first) = group.waiting.pop()
                && pass.sharer.give_block(first, checksum)?
            {
                pass.index.insert(checksum, first.into())?;
                group.source = Some(first);
            }
            if let Some(source) = group.source {
                group.waiting.drain(..).try_for_each(|place| pass.sharer.add(source, place))?;
            }
            current = Some(group);
        }
        Ok(())
    }
}
