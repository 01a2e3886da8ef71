//! The numbers by which the kernel names nodes.
//!
//! The kernel's id of a node is its [`NodeId`], so no table is needed to translate. There are two exceptions. The
//! kernel always calls the mount's root 1. And the directories that exist only in a mount, such as `.snapshots`, take
//! their ids from handle 0, which no version has.

use fuser::INodeNo;

use crate::{BRANCHES_FOLDER, Handle, NodeId, SNAPSHOTS_FOLDER, VersionKind};

#[derive(Clone, Copy)]
pub(super) struct Ids {
    /// The version at the mount's root.
    pub(super) mounted: Handle,
}

impl Ids {
    pub(super) fn node(self, id: INodeNo) -> NodeId {
        if id == INodeNo::ROOT { self.mounted.root() } else { NodeId(id.0) }
    }

    pub(super) fn kernel_id(self, node: NodeId) -> INodeNo {
        if node == self.mounted.root() { INodeNo::ROOT } else { INodeNo(node.0) }
    }
}

/// `.snapshots` or `.branches`.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct VersionDirectory(pub(super) VersionKind);

impl VersionDirectory {
    const BOTH: [Self; 2] = [Self(VersionKind::Snapshot), Self(VersionKind::Branch)];

    pub(super) fn node(self) -> NodeId {
        NodeId::new(Handle(0), if self.0 == VersionKind::Snapshot { 2 } else { 3 })
    }

    pub(super) fn name(self) -> &'static [u8] {
        if self.0 == VersionKind::Snapshot { SNAPSHOTS_FOLDER } else { BRANCHES_FOLDER }
    }

    pub(super) fn from_id(id: INodeNo) -> Option<Self> {
        Self::BOTH.into_iter().find(|directory| directory.node().0 == id.0)
    }

    /// The one that `name` means in the directory `parent`, if either.
    pub(super) fn at(parent: INodeNo, name: &[u8]) -> Option<Self> {
        Self::BOTH.into_iter().find(|directory| parent == INodeNo::ROOT && directory.name() == name)
    }
}
