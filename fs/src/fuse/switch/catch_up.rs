//! The time between a switch and the moment when the kernel's caches hold nothing of the old state.
//!
//! A switch does nothing for each file, or readers would wait. Instead a node is *marked*, by what the switch did to it,
//! when a request or the [plan](super::plan) first comes to it.
//!
//! Invariant: a node is marked before any request on it is served, and before the kernel is given it again.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::replay;
use super::steps::{Name, Step};
use crate::fuse::nodes::{Freshness, Nodes};
use crate::fuse::notifier::log_failure;
use crate::fuse::state::MountState;
use crate::ops::switch::{Effect, Transition};
use crate::posix::data;
use crate::volume::tree::Tree;
use crate::{FileData, Kind, NodeId, Result};

pub(in crate::fuse) struct CatchUp {
    pub(super) transition: Transition,
    /// A bit for each node that has been marked, by runs of 64.
    marked: Mutex<HashMap<u64, u64>>,
    /// Held while an outdated inode is refreshed.
    pub(super) refreshing: Mutex<()>,
}

impl CatchUp {
    pub(super) fn new(transition: Transition) -> Self {
        Self { transition, marked: Mutex::default(), refreshing: Mutex::default() }
    }

    /// Marks a node that a request is about.
    pub(in crate::fuse) fn meet(&self, nodes: &Nodes, node: NodeId) {
        self.mark(nodes, node, || self.transition.effect(node.object()));
    }

    pub(super) fn mark(&self, nodes: &Nodes, node: NodeId, effect: impl FnOnce() -> Effect) {
        let (run, bit) = (node.0 / 64, 1 << (node.0 % 64));
        if self.marked.lock().get(&run).is_some_and(|bits| bits & bit != 0) {
            return;
        }
        let effect = if nodes.is_cached(node) { effect() } else { Effect::None };
        // The kernel takes all that it shows of a directory from the daemon, so its inode never needs replacing.
        let is_affected = effect >= Effect::Mtime && self.transition.kind(node.object()) != Some(Kind::Directory);
        let mut marked = self.marked.lock();
        let bits = marked.entry(run).or_default();
        if *bits & bit == 0 && is_affected {
            match effect {
                Effect::Removed => nodes.cut_off(node),
                _ => nodes.outdate(node, effect == Effect::Contents),
            }
        }
        *bits |= bit;
    }

    /// Reads a file as it was, for as long as the kernel has its old size.
    pub(in crate::fuse) fn read_old(&self, node: NodeId, offset: u64, length: usize) -> Result<FileData> {
        data::read_in(&self.transition.old, node.object(), offset, length)
    }

    /// Brings an outdated inode up to date or cuts it off, ahead of the plan. It must run as a task.
    pub(in crate::fuse) fn refresh(self: &Arc<Self>, mount: &MountState, node: NodeId) {
        log_failure(replay::take_steps(mount, self, &[self.refresh_step(node)]));
        mount.nodes.set_if_outdated(node, Freshness::Stale);
    }

    pub(super) fn refresh_step(&self, node: NodeId) -> Step {
        let (id, new) = (node.object(), &self.transition.new);
        let links = new.links(id).unwrap_or_default().into_iter();
        let names = links.map(|link| Name { directory: node.handle().node(link.parent), name: link.name }).collect();
        let wanted = new.inode(id).ok().filter(|inode| inode.kind == Kind::File);
        Step::Refresh { node, size_and_mtime: wanted.map(|inode| (inode.size, inode.mtime)), names }
    }
}
