//! The bookkeeping of one commit.
//!
//! An edit is worked out under the commit lock and changes nothing until its [`Outcome`] is applied, so it can fail or
//! be thrown away at any point.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::Tree;
use super::node::{Node, adjust};
use super::tables::Tables;
use crate::index::{Batch, Index, Op};
use crate::keys::Table;
use crate::types::Extent;
use crate::wal::{Record, SpaceChange};
use crate::{Error, Result, Version};

pub(crate) struct Edit<'a> {
    pub(super) tree: &'a Tree,
    pub(super) tables: Tables<'a>,
    /// `None` for a node that is removed.
    nodes: BTreeMap<Version, Option<Node>>,
    pub(super) released: Vec<Extent>,
}

/// What an [`Edit`] comes to.
pub(crate) struct Outcome {
    pub(crate) record: Record,
    pub(crate) nodes: Vec<(Version, Option<Node>)>,
}

impl<'a> Edit<'a> {
    pub(crate) fn new(tree: &'a Tree, index: &'a dyn Index) -> Self {
        Self { tree, tables: Tables::new(index), nodes: BTreeMap::new(), released: Vec::new() }
    }

    pub(super) fn node(&self, version: Version) -> Result<Node> {
        match self.nodes.get(&version) {
            Some(node) => node.ok_or(Error::NoSuchVersion(version)),
            None => self.tree.node(version).copied(),
        }
    }

    pub(super) fn node_mut(&mut self, version: Version) -> Result<&mut Node> {
        let node = match self.nodes.entry(version) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Some(*self.tree.node(version)?)),
        };
        node.as_mut().ok_or(Error::NoSuchVersion(version))
    }

    pub(super) fn remove_node(&mut self, version: Version) {
        self.nodes.insert(version, None);
    }

    /// Fails unless the version is held.
    pub(crate) fn require_held(&self, version: Version) -> Result<()> {
        if self.node(version)?.held { Ok(()) } else { Err(Error::NoSuchVersion(version)) }
    }

    /// Fails unless the version is a held leaf.
    pub(crate) fn require_writable(&self, version: Version) -> Result<()> {
        match self.node(version)? {
            Node { held: false, .. } => Err(Error::NoSuchVersion(version)),
            Node { children: 1.., .. } => Err(Error::Frozen(version)),
            _ => Ok(()),
        }
    }

    pub(crate) fn create(&mut self, version: Version) {
        self.nodes.insert(version, Some(Node::root(version)));
    }

    pub(crate) fn clone_version(&mut self, parent: Version, child: Version) -> Result<()> {
        self.require_held(parent)?;
        let origin = self.node_mut(parent)?;
        origin.children += 1;
        let Node { logical_bytes, stored_bytes, .. } = *origin;
        self.nodes.insert(child, Some(Node { parent: Some(parent), logical_bytes, stored_bytes, ..Node::root(child) }));
        Ok(())
    }

    pub(crate) fn retire(&mut self, version: Version) -> Result<()> {
        self.require_held(version)?;
        self.node_mut(version)?.held = false;
        Ok(())
    }

    /// A node that reclaim may have begun to take apart cannot be pinned.
    pub(crate) fn pin(&mut self, version: Version) -> Result<()> {
        let node = self.node_mut(version)?;
        if node.is_doomed() {
            return Err(Error::NoSuchVersion(version));
        }
        adjust(&mut node.pins, false, true);
        Ok(())
    }

    /// A pinned leaf is dropped all the same, so the version may be gone.
    pub(crate) fn unpin(&mut self, version: Version) {
        if let Ok(node) = self.node_mut(version) {
            adjust(&mut node.pins, true, false);
        }
    }

    pub(crate) fn add_logical_bytes(&mut self, version: Version, bytes: i64) -> Result<()> {
        let node = self.node_mut(version)?;
        node.logical_bytes = node.logical_bytes.saturating_add_signed(bytes);
        Ok(())
    }

    /// Whether this edit frees blocks, or works towards a version's going with nothing put in its place.
    pub(crate) fn makes_room(&self, version: Version) -> bool {
        !self.released.is_empty() || self.tree.node(version).is_ok_and(|node| node.children == 0)
    }

    /// Sets a record of the unversioned tables.
    pub(crate) fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.tables.set(key, Some(value));
    }

    pub(crate) fn finish(mut self) -> Outcome {
        let mut batch = Batch::with_capacity(256);
        let mut nodes = Vec::new();
        for (version, node) in self.nodes {
            let old = self.tree.node(version).ok().copied();
            if node == old {
                continue;
            }
            let stored = |node: Option<Node>| node.map(|node| Node { children: 0, ..node });
            if stored(node) != stored(old) {
                self.tables.set(Table::Versions.key(&[version.0]), node.as_ref().map(Node::encode));
            }
            if node.is_none() {
                batch.push(Op::Remove { version });
            }
            nodes.push((version, node));
        }
        self.tables.write_to(&mut batch);
        let space = self.released.into_iter().map(SpaceChange::Released).collect();
        Outcome { record: Record { batch, space }, nodes }
    }
}
