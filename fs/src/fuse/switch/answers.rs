//! Answers the requests of a thread that [replays](super::replay) a switch, and changes nothing.
//!
//! Invariant: no other process is ever served something pretended. The kernel may not cache it, except for the name of
//! a directory that is about to be moved: a failed check of that would unmount all beneath it.

use std::time::Duration;

use fuser::{FileAttr, Generation, INodeNo, ReplyAttr, ReplyEntry};

use crate::fuse::convert::{self, CACHE_TIME, blank_attr, errno, refusal};
use crate::fuse::nodes::{Freshness, OpenFile};
use crate::fuse::reply::{Answer, EntryReply};
use crate::fuse::stand_ins::StandIn;
use crate::fuse::state::MountState;
use crate::volume::tree::Tree;
use crate::{Attributes, Error, ErrorKind, Kind, NodeId, Result, SetAttributes};

/// A directory that only a replay can look up, at the mount's root.
pub(super) const BACKSTAGE: NodeId = NodeId(4);
pub(super) const BACKSTAGE_NAME: &[u8] = b".stratafs-replay";

/// What the daemon says of a node, and for how long the kernel may believe it.
struct Pretence {
    attr: FileAttr,
    cache_time: Duration,
}

impl StandIn {
    fn live(&self, mount: &MountState, node: NodeId) -> Result<Option<Attributes>> {
        match mount.fs.attributes(node) {
            Err(error) if error.kind() == ErrorKind::FileGone => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn pretence(&self, mount: &MountState, node: NodeId) -> Result<Pretence> {
        let briefly = |attr| Ok(Pretence { attr, cache_time: Duration::ZERO });
        if node == BACKSTAGE {
            let (uid, gid) = (mount.owner.uid, mount.owner.gid);
            return briefly(FileAttr { perm: 0o700, uid, gid, ..blank_attr(node, Kind::Directory) });
        }
        let cue = self.last_cue();
        let has_extra_link = cue.counts_removed_link && cue.pretended.iter().any(|(_, it)| *it == Some(node));
        match self.live(mount, node)? {
            Some(live) if has_extra_link => {
                briefly(FileAttr { nlink: live.links.saturating_add(1), ..mount.file_attr(&live) })
            }
            Some(live) if mount.nodes.freshness(node) == Freshness::Stale => briefly(mount.file_attr(&live)),
            Some(live) => Ok(Pretence { attr: mount.file_attr(&live), cache_time: CACHE_TIME }),
            None => {
                let catch_up = self.catch_up.upgrade().ok_or_else(Error::file_gone)?;
                let old = catch_up.transition.old.inode(node.object())?.attributes(node);
                briefly(FileAttr { nlink: 1, ..convert::file_attr(&old) })
            }
        }
    }

    /// Answers a lookup of a pretended name. For any other name it hands `reply` back.
    pub(in crate::fuse) fn lookup(
        &self,
        mount: &MountState,
        directory: INodeNo,
        name: &[u8],
        reply: ReplyEntry,
    ) -> Option<ReplyEntry> {
        let (cue, directory) = (self.last_cue(), mount.ids.node(directory));
        let Some(&(_, node)) = cue.pretended.iter().find(|(at, _)| at.directory == directory && at.name == name) else {
            return Some(reply);
        };
        // The kernel does not cache a miss that comes as an error.
        match node.ok_or_else(|| refusal(libc::ENOENT)).and_then(|node| Ok((node, self.pretence(mount, node)?))) {
            Ok((node, Pretence { attr, cache_time })) => {
                let cache_time = if attr.kind == fuser::FileType::Directory { cache_time } else { Duration::ZERO };
                mount.meet(node);
                reply.entry(&cache_time, &attr, Generation(mount.nodes.add_lookup_of_same_inode(node).into()));
            }
            Err(error) => reply.error(errno(error)),
        }
        None
    }

    pub(in crate::fuse) fn attributes(&self, mount: &MountState, id: INodeNo, reply: ReplyAttr) {
        match self.pretence(mount, mount.ids.node(id)) {
            Ok(Pretence { attr, cache_time }) => reply.attr(&cache_time, &attr),
            Err(error) => reply.error(errno(error)),
        }
    }

    /// Whether a change of times must really be made. It may carry the mtime of a program's writes, which the kernel
    /// sends along with any call on the file.
    pub(in crate::fuse) fn passes_on(&self, mount: &MountState, id: INodeNo, change: &SetAttributes) -> bool {
        let node = mount.ids.node(id);
        mount.meet(node);
        change.size.is_none()
            && change.mtime.is_some()
            && mount.nodes.freshness(node) == Freshness::Current
            && mount.nodes.with_writer(node, |_| ()).is_some()
    }

    pub(in crate::fuse) fn set_attributes(
        &self,
        mount: &MountState,
        id: INodeNo,
        change: &SetAttributes,
        reply: ReplyAttr,
    ) {
        let node = mount.ids.node(id);
        let is_allowed = match (change.size, change.mtime) {
            // The kernel takes the size from the reply. On any other inode, that could cut off a program's dirty pages.
            (Some(_), _) => mount.nodes.set_if_outdated(node, Freshness::Outdated { has_old_contents: false }),
            (None, Some(mtime)) if self.last_cue().checks_mtime => {
                mount.fs.attributes(node).is_ok_and(|live| live.mtime == mtime)
            }
            _ => true,
        };
        if is_allowed { self.attributes(mount, id, reply) } else { reply.answer(Err(refusal(libc::EBUSY))) }
    }

    /// The handle does not count as a program's.
    pub(in crate::fuse) fn open(&self, mount: &MountState, id: INodeNo) -> Result<OpenFile> {
        Ok(mount.nodes.open_uncounted(mount.lock(id, None)?.node))
    }

    /// What really has the name of the cue's condition, provided that this is what the cue expects.
    fn check_condition(&self, mount: &MountState) -> Result<Option<Attributes>> {
        let cue = self.last_cue();
        let (at, expected) = cue.condition.as_ref().ok_or_else(|| refusal(libc::EPERM))?;
        let found = match mount.fs.lookup(at.directory, &at.name) {
            Err(error) if error.kind() == ErrorKind::FileGone => None,
            outcome => outcome?,
        };
        if found.map(|found| found.node) == *expected { Ok(found) } else { Err(refusal(libc::EBUSY)) }
    }

    /// Answers `mknod`, `mkdir` and `symlink` with the file that is already there.
    pub(in crate::fuse) fn make(&self, mount: &MountState) -> Result<EntryReply> {
        Ok(mount.entry_reply(&self.check_condition(mount)?.ok_or_else(|| refusal(libc::EBUSY))?))
    }

    /// Answers `unlink` and `rename`.
    pub(in crate::fuse) fn change_name(&self, mount: &MountState) -> Result<()> {
        self.check_condition(mount).map(drop)
    }

    pub(in crate::fuse) fn remove_directory(&self, mount: &MountState) -> Result<()> {
        self.check_condition(mount)?;
        let cue = self.last_cue();
        cue.pretended.iter().filter_map(|(_, node)| *node).for_each(|directory| mount.nodes.retire(directory));
        Ok(())
    }
}
