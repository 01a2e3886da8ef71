//! Repairs one inode. The version's directory entries and back-references must already agree.
//!
//! A file that has lost data keeps the rest of its blocks, and moves to `lost+found`. The move comes before the damaged
//! blocks become holes. So no program reads zeros under the file's old name, even after an interrupted repair. Nothing
//! is copied, so this needs no space for data and the blocks stay shared between versions.

use std::ops::Range;

use stratafs_engine::{BLOCK_BYTES, Object, Result, Touch, Version, WINDOW_BYTES};
use stratafs_fs::records::{Flags, GlobalKey, Inode, Key, ROOT_INODE, decode_number};
use stratafs_fs::{Kind, MAX_FILE_BYTES, VersionKind};

use super::filesystem::{VersionRepair, change};
use crate::records::{self, PathOf, path_of_link};
use crate::tree::{Extents, File, LoopFinder};

/// The most windows that one transaction removes.
const PUNCH_WINDOWS: usize = 256;
/// The most damaged ranges that the report lists for one file.
const LISTED_RANGES: usize = 8;

impl VersionRepair<'_> {
    pub(super) fn repair_file(&mut self, id: Object) -> Result<()> {
        self.damaged_files.remove(&id);
        let mut file = File::read(&self.view()?, id)?;
        if id == ROOT_INODE && file.kind() != Some(Kind::Directory) {
            return self.recreate_directory(id);
        }
        if file.inode.is_none() && self.can_recreate_file(id)? {
            return self.recreate_file(file);
        }
        let Some(mut inode) = file.inode.filter(|inode| inode.kind != Kind::Symlink || file.target_bytes.is_some())
        else {
            // If it still has a name, the repair of that directory reports the loss.
            if file.links.is_empty() && !self.reported.contains(&id) {
                self.lose(format!("<inode {}>: it had no name, and its inode was lost", id.0));
            }
            return self.erase(id);
        };
        let is_deleted = inode.links == 0 && file.links.is_empty() && id != ROOT_INODE;
        if is_deleted && (inode.kind != Kind::Directory || inode.size == 0) {
            return self.erase(id);
        }
        let path = PathOf(&self.view()?, id).to_string();
        self.remove_stray_records(&file, &path)?;
        if inode.kind != Kind::File {
            self.punch(id, 0..u64::MAX)?;
        }

        let damaged = self.damaged_blocks.ranges(&self.view()?, id)?;
        let lacks_extents = Extents::read(&self.view()?, id, 0)?.allocated_bytes < inode.allocated_bytes;
        let lost_data = match (lacks_extents, damaged.is_empty()) {
            (true, _) => Some("part of its data".into()),
            (false, false) => Some(describe_ranges(&damaged, inode.size)),
            (false, true) => None,
        };
        self.repair_links(&mut file, inode, lost_data)?;
        damaged.into_iter().try_for_each(|range| self.punch(id, range))?;

        let will_be_finished =
            self.named.kind == VersionKind::Branch && self.names.orphans.contains(&(self.named.handle, id));
        if inode.flags.contains(Flags::TRUNCATING) && !will_be_finished {
            self.punch(id, inode.size..u64::MAX)?;
            inode.flags.set(Flags::TRUNCATING, false);
        }
        self.store(id, &file.derive(inode, &Extents::read(&self.view()?, id, 0)?))
    }

    /// Removes the names that an inode must not have, and links it in `lost+found` if none is left. A file that has
    /// `lost_data` loses all its names.
    fn repair_links(&mut self, file: &mut File, inode: Inode, lost_data: Option<String>) -> Result<()> {
        let id = file.id;
        let is_own_ancestor = inode.kind == Kind::Directory
            && LoopFinder::default().find_loop(&self.view()?, id, inode)? == Some(id)
            && file.links.iter().any(|link| link.parent == inode.parent);
        let names_kept = match inode.kind {
            _ if id == ROOT_INODE || lost_data.is_some() || is_own_ancestor => 0,
            Kind::Directory => 1,
            _ => usize::MAX,
        };
        file.links.sort_by_key(|link| link.parent != inode.parent);
        let mut old_paths = Vec::new();
        for link in file.links.split_off(names_kept.min(file.links.len())) {
            old_paths.push(path_of_link(&self.view()?, &link));
            self.detach(id, &link)?;
        }
        if file.links.is_empty() && id != ROOT_INODE {
            let link = self.link_in_lost_and_found(id, inode.kind)?;
            let new_path = path_of_link(&self.view()?, &link);
            file.links.push(link);
            match lost_data {
                None => self.lose(format!("the name of {new_path}")),
                Some(what) if old_paths.is_empty() => self.lose(format!("the name of {new_path}, and {what}")),
                Some(what) => {
                    old_paths.iter().for_each(|path| self.lose(format!("{path}: {what}; the rest is in {new_path}")));
                }
            }
        }
        Ok(())
    }

    /// Whether an object without an inode record has data, and a number that the filesystem once allocated.
    pub(super) fn can_recreate_file(&self, id: Object) -> Result<bool> {
        let lease = records::get(&self.engine.view(Version::GLOBAL)?, &GlobalKey::InodeLease.encode())?;
        let lease = lease.and_then(|bytes| decode_number(&bytes).ok()).unwrap_or(0);
        Ok((ROOT_INODE.0 + 1..lease).contains(&id.0)
            && (1..=MAX_FILE_BYTES).contains(&Extents::read(&self.view()?, id, 0)?.data_end))
    }

    /// Makes a regular file in `lost+found` of data whose inode record is lost.
    fn recreate_file(&mut self, mut file: File) -> Result<()> {
        let (id, view) = (file.id, self.view()?);
        let damaged = self.damaged_blocks.ranges(&view, id)?;
        // The true size is unknown. Inline data is a small file that rarely ends in zeros, and the rest is in blocks.
        let size = if view.window(id, 0)?.is_inline() && Extents::read(&view, id, 0)?.data_end == 1 {
            view.read(id, 0, BLOCK_BYTES)?.iter().rposition(|&byte| byte != 0).map_or(1, |last| last as u64 + 1)
        } else {
            Extents::read(&view, id, 0)?.data_end.next_multiple_of(BLOCK_BYTES as u64).min(MAX_FILE_BYTES)
        };
        drop(view);
        let link = self.link_in_lost_and_found(id, Kind::File)?;
        let path = path_of_link(&self.view()?, &link);
        file.links.push(link);
        if !self.reported.contains(&id) {
            self.lose(format!("the name of {path}, and its inode"));
        }
        if !damaged.is_empty() {
            self.lose(format!("{path}: {}", describe_ranges(&damaged, size)));
        }
        damaged.into_iter().try_for_each(|range| self.punch(id, range))?;
        let inode = Inode { size, ..self.new_inode(Kind::File, 0o600)? };
        self.store(id, &file.derive(inode, &Extents::read(&self.view()?, id, 0)?))
    }

    /// Removes a symlink target from an inode that is not a symlink, and extended attributes that lack a chunk.
    fn remove_stray_records(&mut self, file: &File, path: &str) -> Result<()> {
        let Some(inode) = file.inode else { return Ok(()) };
        if inode.kind != Kind::Symlink && file.target_bytes.is_some() {
            self.set(&[(Key::Target(file.id), None)])?;
        }
        if file.derive(inode, &Extents::default()).xattr_bytes < inode.xattr_bytes {
            self.lose(format!("{path}: some extended attributes"));
        }
        for xattr in file.xattrs.iter().filter(|xattr| !xattr.is_whole()) {
            let chunks = (0..=u8::MAX).map(|chunk| (Key::Xattr { inode: file.id, name: &xattr.name, chunk }, None));
            self.set(&chunks.collect::<Vec<_>>())?;
        }
        Ok(())
    }

    /// Turns a range of a file into a hole, in transactions of bounded size.
    fn punch(&self, id: Object, Range { mut start, end }: Range<u64>) -> Result<()> {
        while start < end {
            let windows = start.div_ceil(WINDOW_BYTES)..end.div_ceil(WINDOW_BYTES);
            let next = self.view()?.windows(id, windows).nth(PUNCH_WINDOWS).transpose()?;
            let stop = next.map_or(end, |(index, _)| index.saturating_mul(WINDOW_BYTES));
            change(self.engine, |transaction| transaction.punch(self.version, id, start..stop))?;
            start = stop;
        }
        Ok(())
    }

    /// Removes an inode and its data. The next round removes the entries that name it, and reports them as lost.
    fn erase(&mut self, id: Object) -> Result<()> {
        let mut keys = Vec::new();
        records::scan(records::of_inode(&self.view()?, id), |key, _| {
            keys.push(key.to_vec());
            Ok(())
        })?;
        // The data goes first. Otherwise an interrupted repair would bring it back as a file whose inode was lost.
        self.punch(id, 0..u64::MAX)?;
        change(self.engine, |transaction| {
            transaction.touch(self.version, id, Touch::Changed);
            keys.iter().try_for_each(|key| transaction.delete(self.version, key))?;
            transaction.delete(Version::GLOBAL, &GlobalKey::OrphanList(self.named.handle, id).encode())
        })
    }
}

/// Describes the damaged ranges of a file of `size` bytes, such as `bytes 4096-8191`.
fn describe_ranges(ranges: &[Range<u64>], size: u64) -> String {
    let last_byte = |range: &Range<u64>| if range.start < size { range.end.min(size) - 1 } else { range.end - 1 };
    let listed = ranges.iter().take(LISTED_RANGES).map(|range| format!("{}-{}", range.start, last_byte(range)));
    let listed = listed.collect::<Vec<_>>().join(", ");
    match ranges.len().saturating_sub(LISTED_RANGES) {
        0 => format!("bytes {listed}"),
        more => format!("bytes {listed} and {more} more ranges"),
    }
}
