//! Reads a version as a sequence of [`Item`]s.
//!
//! Items are gathered under one view, and passed on only after it is dropped, since their reader may be slow and a view
//! keeps freed space from reuse. What is damaged becomes an item that says so, and the rest is still exported.

use std::collections::HashMap;

use stratafs_engine::{Intent, Object, View};

use super::item::{Header, Item, PIECE_BYTES};
use crate::posix::extents::{BLOCK, seek};
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::hidden::Hidden;
use crate::volume::records::Inode;
use crate::volume::tree::{Link, Tree};
use crate::volume::walk::{Step, Walk};
use crate::{Error, ErrorKind, Handle, Kind, Result, VersionKind};

pub(crate) fn export(volume: &Volume, version: Handle, emit: &mut dyn FnMut(Item) -> Result<()>) -> Result<()> {
    let open = volume.open_version(version)?;
    // A branch that can change is frozen, so that the copy is of one moment. That must work on a full image too.
    let can_change = open.kind == VersionKind::Branch && !volume.options.read_only && volume.engine.is_writable();
    let freeze = || Hidden::freeze(volume, volume.begin(Intent::Retire)?, &mut open.lock()?);
    let frozen = can_change.then(freeze).transpose()?;
    let view = || frozen.as_ref().map_or_else(|| open.view(&volume.engine), |it| Ok(volume.engine.view(it.version)?));

    let root = view()?.inode(ROOT_INODE)?;
    let mut exporter = Exporter::new(root);
    loop {
        let is_done = exporter.gather(&view()?)?;
        exporter.items.drain(..).try_for_each(&mut *emit)?;
        if is_done {
            return Ok(());
        }
    }
}

struct Exporter {
    walk: Walk<Inode>,
    /// The regular file that has begun, and how far it has been read.
    file: Option<(Object, Inode, u64)>,
    /// For each file with several names, how many have not been met yet.
    unmet_links: HashMap<Object, u32>,
    items: Vec<Item>,
    weight_bytes: usize,
}

impl Exporter {
    fn new(root: Inode) -> Self {
        let items = vec![Item::Begin { name: Vec::new(), header: header(&root) }];
        Self { walk: Walk::new(ROOT_INODE, root), file: None, unmet_links: HashMap::new(), items, weight_bytes: 0 }
    }

    /// Gathers about one piece's worth of items, and returns whether those are the last.
    fn gather(&mut self, view: &View) -> Result<bool> {
        self.weight_bytes = 0;
        while self.weight_bytes < PIECE_BYTES as usize {
            if let Some((id, inode, offset)) = self.file.take() {
                self.continue_file(view, id, inode, offset)?;
                continue;
            }
            match self.walk.next(view) {
                Ok(None) => return Ok(true),
                Ok(Some(Step::Leave(id, inode))) => self.end(view, id, &inode)?,
                Ok(Some(Step::Entry(link, entry))) => {
                    self.begin(view, &link, entry.inode).or_else(|error| self.skip(&link.name, "left out", error))?;
                }
                Err(error) => self.skip(b"", "some entries were left out", error)?,
            }
        }
        Ok(false)
    }

    fn push(&mut self, item: Item) {
        self.weight_bytes += item.weight_bytes();
        self.items.push(item);
    }

    /// Notes what an error has cost, if it concerns only a part of the image.
    fn skip(&mut self, name: &[u8], consequence: &str, error: Error) -> Result<()> {
        if !matches!(error.kind(), ErrorKind::Damaged | ErrorKind::FileGone | ErrorKind::Io) {
            return Err(error);
        }
        self.push(Item::Damaged { name: name.to_vec(), cause: format!("{consequence}: {error}") });
        Ok(())
    }

    fn begin(&mut self, view: &View, link: &Link, id: Object) -> Result<()> {
        let name = link.name.clone();
        if let Some(unmet) = self.unmet_links.remove(&id) {
            self.unmet_links.extend((unmet > 1).then_some((id, unmet - 1)));
            self.push(Item::Link { name, link_id: id.0 });
            return Ok(());
        }
        let inode = view.inode(id)?;
        let mut header = header(&inode);
        match inode.kind {
            Kind::Directory => self.walk.descend(view, link, id, inode)?,
            Kind::Symlink => header.target = view.target(id)?,
            Kind::File => self.file = Some((id, inode, 0)),
            _ => {}
        }
        if !inode.is_directory() && inode.links > 1 {
            self.unmet_links.insert(id, inode.links - 1);
            header.link_id = Some(id.0);
        }
        self.push(Item::Begin { name, header });
        if matches!(inode.kind, Kind::Directory | Kind::File) { Ok(()) } else { self.end(view, id, &inode) }
    }

    fn continue_file(&mut self, view: &View, id: Object, inode: Inode, offset: u64) -> Result<()> {
        let next = self.read_piece(view, id, &inode, offset);
        match next.or_else(|error| self.skip(b"", "the rest reads as zeros", error).map(|()| inode.size))? {
            next if next < inode.size => self.file = Some((id, inode, next)),
            _ => self.end(view, id, &inode)?,
        }
        Ok(())
    }

    /// Reads the first run of data from `offset` on, or a piece of it, and returns where that ends.
    fn read_piece(&mut self, view: &View, id: Object, inode: &Inode, offset: u64) -> Result<u64> {
        // Searching for holes takes two scans, which is much for a file of one block.
        let bytes = if inode.size <= BLOCK && inode.allocated_bytes == BLOCK {
            0..inode.size
        } else {
            let Some(start) = seek(view, id, offset..inode.size, true)? else { return Ok(inode.size) };
            let limit = inode.size.min(start + PIECE_BYTES);
            start..seek(view, id, start..limit, false)?.unwrap_or(limit)
        };
        let read = |offset: u64, length: u64| -> Result<Item> {
            Ok(Item::Data { offset, bytes: view.read(id, offset, length.min(bytes.end - offset) as usize)?.to_vec() })
        };
        if let Ok(whole) = read(bytes.start, PIECE_BYTES) {
            self.push(whole);
            return Ok(bytes.end);
        }
        // One bad block must not cost the good ones around it.
        let mut errors = Vec::new();
        for offset in bytes.clone().step_by(BLOCK as usize) {
            read(offset, BLOCK).map_or_else(|error| errors.push((offset, error)), |block| self.push(block));
        }
        let count = errors.len();
        if let Some((offset, error)) = errors.into_iter().next() {
            self.skip(b"", &format!("zeros stand for {count} of its blocks, the first at byte {offset}"), error)?;
        }
        Ok(bytes.end)
    }

    fn end(&mut self, view: &View, id: Object, inode: &Inode) -> Result<()> {
        let without = |error| self.skip(b"", "its extended attributes were left out", error).map(|()| Vec::new());
        let xattrs = view.xattrs(id, inode).or_else(without)?;
        self.push(Item::End { xattrs });
        Ok(())
    }
}

fn header(inode: &Inode) -> Header {
    let Inode { kind, mode, uid, gid, rdev, atime, mtime, .. } = *inode;
    let size = if kind == Kind::File { inode.size } else { 0 };
    Header { kind, mode, uid, gid, rdev, size, atime, mtime, target: Vec::new(), link_id: None }
}
