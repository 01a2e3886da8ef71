//! Deduplicating small files, whose bytes are stored inline in the index.
//!
//! Such a file has no block to share. Giving it one pays only if its copies together take more than a block, so the
//! files are first grouped by checksum.
//!
//! A pass sees a file that several branches inherited only in the first of them. So when it is shared there, it is also
//! looked for in that branch's *heirs*: the branches that the pass compared with that one.

use std::collections::HashMap;

use stratafs_engine::cbt::Aggregator;
use stratafs_engine::wb::{Storage, WbTree};
use stratafs_engine::{BLOCK_BYTES, Block, Window};

use super::place::{PLACE_WORDS, Place, Prober};
use super::share::Sharer;
use crate::volume::Volume;
use crate::{Handle, NodeId, Result};

/// About what sharing a block adds to the index, with a margin: the window, and its entry in the livelist.
const SHARING_COST_BYTES: u64 = 128;

pub(super) struct SmallFiles {
    /// By checksum, birth and file: the bytes that sharing would save.
    savings: Aggregator<3, 1>,
    heirs: Heirs,
}

#[derive(Default)]
struct Heirs(HashMap<Handle, Vec<Handle>>);

impl Heirs {
    /// `place`, and the same file in each heir that still has the contents born at `birth`.
    fn with_inherited(&self, volume: &Volume, place: Place, birth: u64) -> Vec<Place> {
        let has_it = |handle| {
            let window = volume.view(handle).ok().and_then(|view| view.window(place.inode, 0).ok());
            window.is_some_and(|window| window.birth(0) == Some(birth))
        };
        let (mut places, mut next) = (vec![place], 0);
        while let Some(&Place { handle, .. }) = places.get(next) {
            let heirs = self.0.get(&handle).into_iter().flatten().copied();
            places.extend(heirs.filter(|&heir| has_it(heir)).map(|handle| Place { handle, ..place }));
            next += 1;
        }
        places
    }
}

/// The files that have one checksum.
#[derive(Default)]
struct Group {
    checksum: u64,
    /// A block with these contents, once there is one.
    source: Option<Place>,
    /// Each with the birth of its contents.
    waiting: Vec<(Place, u64)>,
    saving_bytes: u64,
    last_birth: u64,
}

impl SmallFiles {
    pub(super) fn new(memory_bytes: usize) -> Self {
        Self { savings: Aggregator::new(memory_bytes), heirs: Heirs::default() }
    }

    pub(super) fn note_heir(&mut self, branch: Handle, heir: Handle) {
        self.heirs.0.entry(branch).or_default().push(heir);
    }

    pub(super) fn add(&mut self, place: Place, window: &Window) -> Result<()> {
        let saving = window.inline_bytes().unwrap_or(0).saturating_sub(SHARING_COST_BYTES);
        if let (1.., Block::Data { checksum }, Some(birth)) = (saving, window.block(0), window.birth(0)) {
            self.savings.add([checksum, birth, place.handle.node(place.inode).0], [saving])?;
        }
        Ok(())
    }

    /// Shares each group of equal files that is worth a block, for as long as `goes_on` returns true.
    pub(super) fn share(
        self,
        volume: &Volume,
        index: &mut WbTree<impl Storage, PLACE_WORDS>,
        prober: &mut Prober<'_>,
        sharer: &mut Sharer<'_>,
        mut goes_on: impl FnMut() -> bool,
    ) -> Result<()> {
        let mut current = None::<Group>;
        for (count, row) in self.savings.finish()?.enumerate() {
            let ([checksum, birth, node], [saving]) = row.map(|row| (row.key, row.value))?;
            if count % 256 == 0 && !goes_on() {
                break;
            }
            let mut group = match current.take().filter(|group| group.checksum == checksum) {
                Some(group) => group,
                None => {
                    let recorded = index.get(checksum)?.map(Place::from);
                    let source = recorded.filter(|&source| prober.locate(source, checksum).is_some());
                    Group { checksum, source, ..Group::default() }
                }
            };
            let place = Place { handle: NodeId(node).handle(), inode: NodeId(node).object(), block: 0 };
            group.waiting.push((place, birth));
            // Branches that inherited one copy do not each take space for it.
            if std::mem::replace(&mut group.last_birth, birth) != birth {
                group.saving_bytes += saving;
            }
            if group.source.is_none()
                && group.saving_bytes > BLOCK_BYTES as u64
                && sharer.give_block(place, checksum)?
            {
                index.insert(checksum, place.into())?;
                group.source = Some(place);
            }
            if let Some(source) = group.source {
                for (place, birth) in group.waiting.drain(..) {
                    for target in self.heirs.with_inherited(volume, place, birth) {
                        sharer.add(source, target)?;
                    }
                }
            }
            current = Some(group);
        }
        Ok(())
    }
}
