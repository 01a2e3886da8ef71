//! Finds which ranges of which packs a set of snapshots refers to. A node that several share is read once.

use std::collections::BTreeMap;

use crate::manifest::Contents;
use crate::pack::{Address, Gaps, PackId, PackReader, Ranges};
use crate::records::Extent;
use crate::tree::{Child, Forest, Root, batch_length};
use crate::{Result, Store};

#[derive(Default)]
pub(crate) struct Usage {
    pub(crate) packs: BTreeMap<PackId, Ranges>,
}

impl Usage {
    /// Returns whether any of it is new.
    fn add(&mut self, address: Address) -> bool {
        let ranges = self.packs.entry(address.pack).or_default();
        let is_new = !ranges.contains(&address.range());
        ranges.insert(address.range());
        is_new
    }

    /// Adds the nodes and the data of snapshots. It must come before any `add_trees`, whose nodes it would skip.
    pub(crate) fn add_snapshots(&mut self, store: &Store, snapshots: &[Contents]) -> Result<()> {
        self.walk(store, snapshots.iter().filter_map(|contents| contents.files), true)?;
        self.walk(store, snapshots.iter().filter_map(|contents| contents.names), false)
    }

    /// Adds the nodes of snapshots, without their data.
    pub(crate) fn add_trees(&mut self, store: &Store, snapshots: &[Contents]) -> Result<()> {
        self.walk(store, snapshots.iter().flat_map(|contents| [contents.names, contents.files]).flatten(), false)
    }

    fn walk(&mut self, store: &Store, roots: impl Iterator<Item = Root>, with_data: bool) -> Result<()> {
        let mut forest = Forest::new(PackReader::new(store, Gaps::Wide));
        let mut stack: Vec<Child> = roots.filter(|root| self.add(root.address)).map(Child::from).collect();
        // Depth first, so that the stack stays short.
        while !stack.is_empty() {
            let batch = stack.split_off(stack.len() - batch_length(stack.iter().rev()));
            for node in forest.load(&batch)? {
                for child in node.children() {
                    stack.extend(Some(child?).filter(|child| self.add(child.address)));
                }
                for (key, value) in node.entries.iter().filter(|_| with_data && node.level == 0) {
                    Extent::of_entry(key, value)?.map(|extent| self.add(extent.address));
                }
            }
        }
        Ok(())
    }
}
