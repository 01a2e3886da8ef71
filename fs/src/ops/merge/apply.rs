//! Carrying out a plan in a hidden clone of the target.
//!
//! Nobody sees that version until it is complete, so the order is the simplest: first contents and attributes, then
//! every link that goes, then every link that comes, and last the inodes that are left without any.

use std::collections::HashMap;
use std::ops::Range;

use stratafs_engine::{Object, Position, Version, WINDOW_BYTES};

use super::fields::{Contents, Update};
use super::identity::{SOURCE, TARGET};
use super::plan::{Fate, Links, Plan};
use crate::ops::diff::file::Scope;
use crate::posix::extents::BLOCK;
use crate::posix::{cleanup, extents, xattr_store};
use crate::volume::Volume;
use crate::volume::batch::Batch;
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::records::{Flags, Inode, Key, xattr_charge};
use crate::volume::tree::{Link, Tree, Xattrs};
use crate::{Error, Kind, Result};

struct Builder<'a> {
    volume: &'a Volume,
    plan: &'a Plan,
    batch: Batch<'a>,
    source: Version,
    result: Version,
}

impl Fate {
    /// The inode that takes the place of the target's.
    fn successor(&self) -> Option<Object> {
        match self.update {
            Some(Update { contents: Contents::Replaced(id), .. }) => Some(id),
            _ => None,
        }
    }

    /// The links that are in `these` and not in `those`, which is all of them if the inode is replaced.
    fn only_in<'a>(&self, these: &'a Links, those: &'a Links) -> impl Iterator<Item = &'a Link> + use<'a> {
        let replaced = self.successor().is_some();
        these.iter().filter(move |link| replaced || !those.contains(link))
    }
}

pub(super) fn apply(volume: &Volume, plan: &Plan, source: Version, result: Version) -> Result<()> {
    let mut builder = Builder { volume, plan, batch: Batch::new(volume, result, None), source, result };
    plan.fates.values().filter(|fate| fate.survives()).try_for_each(|fate| builder.build(fate))?;
    builder.move_links()?;
    builder.batch.commit()?;
    let unlinked = plan.fates.values().filter(|fate| !fate.survives() || fate.successor().is_some());
    cleanup::clean_up_hidden(
        volume,
        result,
        &unlinked.filter_map(|fate| fate.identity.inodes[TARGET]).collect::<Vec<_>>(),
    )
}

impl Builder<'_> {
    fn build(&mut self, fate: &Fate) -> Result<()> {
        let Some(original) = fate.identity.inodes[SOURCE] else { return Ok(()) };
        let id = fate.successor().unwrap_or(fate.identity.id);
        if fate.identity.inodes[TARGET].is_none() || fate.successor().is_some() {
            self.create(original, id, fate.update.as_ref())
        } else {
            fate.update.as_ref().map_or(Ok(()), |update| self.update(original, id, update))
        }
    }

    /// Makes a copy, as yet without links, of an inode of the source.
    fn create(&mut self, original: Object, id: Object, update: Option<&Update>) -> Result<()> {
        let view = self.volume.engine.view(self.source)?;
        let inode = view.inode(original)?;
        let target = (inode.kind == Kind::Symlink).then(|| view.target(original)).transpose()?;
        let xattrs = update.map_or_else(|| view.xattrs(original, &inode), |update| Ok(update.xattrs.clone()))?;
        drop(view);

        let edit = self.batch.edit(stored_bytes(&xattrs) + target.as_ref().map_or(0, |target| target.len() as u64))?;
        let size = if inode.is_directory() { 0 } else { inode.size };
        let blank = Inode { size, rdev: inode.rdev, btime: inode.btime, ..Inode::new(inode.kind, 0, edit.now) };
        let mut node = edit.new_node(id, blank);
        target.map(|target| edit.put(Key::Target(id), &target)).transpose()?;
        set_attributes(edit, &mut node, update.map_or(&inode, |update| &update.attributes), &xattrs)?;
        if inode.allocated_bytes == 0 { Ok(()) } else { self.share(original, id, 0..size) }
    }

    fn update(&mut self, original: Object, id: Object, update: &Update) -> Result<()> {
        let edit = self.batch.edit(stored_bytes(&update.xattrs) + BLOCK)?;
        let mut node = edit.node(id)?;
        let Contents::Patched(scope) = &update.contents else {
            return set_attributes(edit, &mut node, &update.attributes, &update.xattrs);
        };
        let size = edit.transaction.view(self.source)?.inode(original)?.size;
        let shrinks = size < node.size;
        if size != node.size {
            extents::resize(edit, &mut node, size)?;
        }
        set_attributes(edit, &mut node, &update.attributes, &update.xattrs)?;
        if shrinks {
            self.batch.commit()?;
        }
        if node.flags.contains(Flags::TRUNCATING) {
            cleanup::clean_up_hidden(self.volume, self.result, &[id])?;
        }
        match scope {
            Scope::Everywhere => self.share(original, id, 0..size),
            Scope::Windows(indexes) => indexes.iter().try_for_each(|&index| {
                let start = index.saturating_mul(WINDOW_BYTES).min(size);
                self.share(original, id, start..size.min(start + WINDOW_BYTES))
            }),
        }
    }

    /// Makes a range of a file the same as in the source. It starts at a block, and ends at one or with the file.
    fn share(&mut self, original: Object, id: Object, bytes: Range<u64>) -> Result<()> {
        let from = Position { version: self.source, object: original, offset: bytes.start };
        extents::share_in_batch(&mut self.batch, from, id, bytes.end)
    }

    fn move_links(&mut self) -> Result<()> {
        // A name that stays keeps its place in the listing.
        let mut cookies = HashMap::new();
        for (&id, fate) in &self.plan.fates {
            for link in fate.only_in(&fate.target_links, &fate.links) {
                self.relink(link, id, |edit, directory, node| {
                    let cookie = edit.entry(directory.id, &link.name)?.ok_or_else(Error::file_gone)?.cookie;
                    cookies.insert(link, cookie);
                    edit.detach(directory, &link.name, node, cookie)
                })?;
            }
        }
        for (&id, fate) in &self.plan.fates {
            for link in fate.only_in(&fate.links, &fate.target_links) {
                self.relink(link, fate.successor().unwrap_or(id), |edit, directory, node| {
                    edit.attach(directory, &link.name, node, cookies.get(link).copied())
                })?;
            }
        }
        Ok(())
    }

    fn relink(
        &mut self,
        link: &Link,
        id: Object,
        change: impl FnOnce(&mut Edit<'_>, &mut InodeMut, &mut InodeMut) -> Result<()>,
    ) -> Result<()> {
        let edit = self.batch.edit(0)?;
        let (mut directory, mut node) = (edit.node(link.parent)?, edit.node(id)?);
        change(edit, &mut directory, &mut node)?;
        node.ctime = edit.now;
        // A directory that comes from the source keeps the time that it has there.
        if self.plan.fates.get(&link.parent).is_none_or(|fate| fate.identity.inodes[TARGET].is_some()) {
            directory.modified(edit.now);
        }
        edit.store(&mut node)?;
        edit.store(&mut directory)
    }
}

fn stored_bytes(xattrs: &Xattrs) -> u64 {
    xattrs.iter().map(|(name, value)| xattr_charge(name.len(), value.len())).sum()
}

/// Gives `node` the mode, owner and times of `wanted`, and stores it.
fn set_attributes(edit: &mut Edit<'_>, node: &mut InodeMut, wanted: &Inode, xattrs: &Xattrs) -> Result<()> {
    let Inode { mode, uid, gid, mtime, atime, .. } = *wanted;
    **node = Inode { mode, uid, gid, mtime, atime, ctime: edit.now, ..**node };
    xattr_store::replace_all(edit, node, xattrs)?;
    edit.store(node)
}
