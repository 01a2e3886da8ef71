//! The changes that a merge makes to its draft, one inode or one link at a time. Data is shared, not copied.

use std::ops::Range;

use stratafs_engine::{Object, Position, Version, WINDOW_BYTES};

use super::fields::{Contents, Update};
use crate::ops::diff::file::Scope;
use crate::ops::inode_copy::{self, store_like, stored_bytes, with_attributes_of};
use crate::posix::extents::BLOCK;
use crate::posix::{cleanup, extents};
use crate::volume::Volume;
use crate::volume::batch::Batch;
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::records::Flags;
use crate::volume::tree::{Link, Tree};
use crate::{Error, Kind, Result};

/// Writes to a draft. It holds no view between calls, since a transaction may have to wait for space that one holds.
pub(super) struct DraftWriter<'a> {
    pub(super) volume: &'a Volume,
    pub(super) batch: Batch<'a>,
    pub(super) result: Version,
}

impl<'a> DraftWriter<'a> {
    pub(super) fn new(volume: &'a Volume, result: Version) -> Self {
        Self { volume, batch: Batch::new(volume, result, None), result }
    }

    /// Makes a copy, as yet without links, of an inode of another version.
    pub(super) fn create(
        &mut self,
        (source, original): (Version, Object),
        id: Object,
        update: Option<&Update>,
    ) -> Result<()> {
        let view = self.volume.engine.view(source)?;
        let inode = view.inode(original)?;
        let target = (inode.kind == Kind::Symlink).then(|| view.target(original)).transpose()?;
        let xattrs = update.map_or_else(|| view.xattrs(original, &inode), |update| Ok(update.xattrs.clone()))?;
        drop(view);

        let wanted = update.map_or(inode, |update| with_attributes_of(&inode, &update.attributes));
        let original = Position { version: source, object: original, offset: 0 };
        inode_copy::create(&mut self.batch, id, original, &wanted, target.as_deref(), &xattrs)
    }

    /// Changes an inode that the draft has. Patched contents come from `original`.
    pub(super) fn update(&mut self, (source, original): (Version, Object), id: Object, update: &Update) -> Result<()> {
        let edit = self.batch.edit(stored_bytes(&update.xattrs) + BLOCK)?;
        let mut node = edit.node(id)?;
        let Contents::Patched(scope) = &update.contents else {
            return store_like(edit, &mut node, &update.attributes, &update.xattrs);
        };
        let size = edit.transaction.view(source)?.inode(original)?.size;
        let shrinks = size < node.size;
        if size != node.size {
            extents::resize(edit, &mut node, size)?;
        }
        store_like(edit, &mut node, &update.attributes, &update.xattrs)?;
        if shrinks {
            self.batch.commit()?;
        }
        if node.flags.contains(Flags::TRUNCATING) {
            cleanup::finish_truncate_hidden(self.volume, self.result, id)?;
        }
        match scope {
            Scope::Everywhere => self.share((source, original), id, 0..size),
            Scope::Windows(indexes) => indexes.iter().try_for_each(|&index| {
                let start = index.saturating_mul(WINDOW_BYTES).min(size);
                self.share((source, original), id, start..size.min(start + WINDOW_BYTES))
            }),
        }
    }

    /// Makes a range of a file the same as in `original`. It starts at a block, and ends at one or with the file.
    fn share(&mut self, (source, original): (Version, Object), id: Object, bytes: Range<u64>) -> Result<()> {
        let from = Position { version: source, object: original, offset: bytes.start };
        extents::share_in_batch(&mut self.batch, from, id, bytes.end)
    }

    /// Replaces the bytes of a regular file that has a link, and leaves its times alone.
    pub(super) fn overwrite(&mut self, id: Object, bytes: &[u8]) -> Result<()> {
        let edit = self.batch.fresh_edit(BLOCK)?;
        let mut node = edit.node(id)?;
        extents::resize(edit, &mut node, 0)?;
        edit.store(&mut node)?;
        self.batch.commit()?;
        cleanup::finish_truncate_hidden(self.volume, self.result, id)?;
        extents::write_in_batch(&mut self.batch, id, 0, bytes)
    }

    /// Removes a link, and returns its place in the directory's listing.
    pub(super) fn unlink(&mut self, link: &Link, id: Object) -> Result<u64> {
        self.relink(link, id, true, |edit, directory, node| {
            let cookie = edit.entry(directory.id, &link.name)?.ok_or_else(Error::file_gone)?.cookie;
            edit.detach(directory, &link.name, node, cookie).map(|()| cookie)
        })
    }

    /// Adds a link, at `cookie` or else at the end of the listing. With `touch` the directory gets a new mtime.
    pub(super) fn link(&mut self, link: &Link, id: Object, cookie: Option<u64>, touch: bool) -> Result<()> {
        self.relink(link, id, touch, |edit, directory, node| edit.attach(directory, &link.name, node, cookie))
    }

    fn relink<T>(
        &mut self,
        link: &Link,
        id: Object,
        touch: bool,
        change: impl FnOnce(&mut Edit<'_>, &mut InodeMut, &mut InodeMut) -> Result<T>,
    ) -> Result<T> {
        let edit = self.batch.edit(0)?;
        let (mut directory, mut node) = (edit.node(link.parent)?, edit.node(id)?);
        let outcome = change(edit, &mut directory, &mut node)?;
        node.ctime = edit.now;
        if touch {
            directory.modified(edit.now);
        }
        edit.store(&mut node)?;
        edit.store(&mut directory).map(|()| outcome)
    }

    /// Deletes inodes that have lost their last link.
    pub(super) fn delete(&mut self, inodes: &[Object]) -> Result<()> {
        self.batch.commit()?;
        cleanup::clean_up_hidden(self.volume, self.result, inodes)
    }
}
