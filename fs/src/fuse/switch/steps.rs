//! The steps by which the kernel catches up with a switch. They are plain data, because the thread that takes them
//! cannot read the image.

use std::sync::Arc;

use crate::fuse::stand_ins::Name;
use crate::ops::switch::Transition;
use crate::volume::tree::Tree;
use crate::{Kind, NodeId, Timestamp};

/// A directory on the way to a name.
#[derive(Debug)]
pub(super) struct Component {
    pub(super) at: Name,
    pub(super) node: NodeId,
    /// Whether only the kernel still has it there.
    pub(super) is_outdated: bool,
}

/// A name, and how a system call reaches it.
#[derive(Clone, Debug)]
pub(super) struct Place {
    /// The directories from the root of the mount down, unless damage hides one.
    pub(super) path: Option<Arc<[Component]>>,
    pub(super) at: Name,
}

#[derive(Debug)]
pub(super) enum Step {
    DropName(Name),
    /// Also drops the attributes.
    DropPages(NodeId),
    ExpireAttributes(NodeId),
    /// Waits until the kernel has taken in the replies to earlier lookups in a directory.
    AwaitLookups(NodeId),
    /// Gives an outdated inode its new size and mtime. If that fails, it is cut off and loses `names`.
    Refresh {
        node: NodeId,
        size_and_mtime: Option<(u64, Timestamp)>,
        names: Vec<Name>,
    },
    Create {
        place: Place,
        node: NodeId,
        kind: Kind,
    },
    /// `successor` is what has the name in the new state.
    Remove {
        place: Place,
        node: NodeId,
        kind: Kind,
        successor: Option<NodeId>,
    },
    /// Renames something other than a directory. Without `from` it arrives from out of sight.
    MoveFile {
        from: Option<Place>,
        to: Place,
        node: NodeId,
        kind: Kind,
        replaced: Option<NodeId>,
    },
    /// Without `from`, the kernel has the directory under no name that a rename could take it from.
    MoveDirectory {
        from: Option<Place>,
        to: Place,
        node: NodeId,
    },
    /// Moves a directory out of the way, to a name that only the kernel has.
    Park {
        from: Place,
        to: Place,
        node: NodeId,
    },
    /// Tells watchers that a file has changed.
    Touch {
        place: Place,
        node: NodeId,
        has_new_contents: bool,
    },
}

impl Step {
    pub(super) fn refresh(transition: &Transition, node: NodeId) -> Self {
        let (id, new) = (node.object(), &transition.new);
        let links = new.links(id).unwrap_or_default().into_iter();
        let names = links.map(|link| Name { directory: node.handle().node(link.parent), name: link.name }).collect();
        let wanted = new.inode(id).ok().filter(|inode| inode.kind == Kind::File);
        Self::Refresh { node, size_and_mtime: wanted.map(|inode| (inode.size, inode.mtime)), names }
    }
}
