//! Turns the differences between two stored snapshots into the records of a stream.
//!
//! First the tree of names gives the names to remove, so that each is free when its new file is linked. Then the tree
//! of files gives all else, file by file.

use std::collections::{HashMap, HashSet};

use stratafs_fs::stream::{FileNumber, Name, Record};
use stratafs_fs::{Kind, MAX_FILE_BYTES};

use super::extents::{BLOCK, Change, ChangedExtents, Piece};
use super::output::{Output, spans};
use crate::error::decode;
use crate::manifest::Contents;
use crate::pack::PACK_BYTES;
use crate::records::{Extent, Field, FileId, Inode, Link, decode_xattrs};
use crate::tree::{Diff, Difference, Forest, Root};
use crate::{Error, Result};

/// How many changed extents of one file are collected before they are compared.
const STEP_EXTENTS: usize = 4096;

/// The file whose differences are being turned into records.
struct CurrentFile {
    id: FileId,
    /// Given only when a record needs it.
    number: Option<FileNumber>,
    /// In the new snapshot. Read only when it is needed.
    inode: Option<Inode>,
    is_deleted: bool,
    extents: ChangedExtents,
}

pub(super) struct Planner<'a> {
    forest: Forest<'a>,
    out: Output<'a>,
    old_files: Option<Root>,
    new_files: Option<Root>,
    /// The directories that have a number, and the files of the base that others reflink from.
    numbers: HashMap<FileId, FileNumber>,
    last_number: FileNumber,
}

impl CurrentFile {
    fn new(id: FileId) -> Self {
        Self { id, number: None, inode: None, is_deleted: false, extents: ChangedExtents::default() }
    }
}

impl<'a> Planner<'a> {
    pub(super) fn run(forest: Forest<'a>, out: Output<'a>, old: Option<&Contents>, new: &Contents) -> Result<()> {
        let (old_files, numbers) = (old.and_then(|old| old.files), HashMap::from([(FileId::ROOT, FileNumber::ROOT)]));
        let mut planner = Self { forest, out, old_files, new_files: new.files, numbers, last_number: FileNumber::ROOT };
        if let Some(old_names) = old.and_then(|old| old.names) {
            planner.remove_names(Diff::new(Some(old_names), new.names))?;
        }
        planner.change_files(Diff::new(old_files, new.files))?;
        planner.out.finish()
    }

    fn remove_names(&mut self, mut diff: Diff) -> Result<()> {
        while let batch = diff.next_batch(&mut self.forest)?
            && !batch.is_empty()
        {
            let removed = batch.iter().filter(|difference| difference.old.is_some());
            let links = removed.map(|removed| decode(&removed.key, Link::decode)).collect::<Result<Vec<_>>>()?;
            self.prefetch_paths(links.iter().map(|link| link.directory).collect())?;
            for Link { directory, name } in &links {
                let directory = self.remembered_number(*directory)?;
                self.out.record(&Record::Unlink(Name { directory, name }))?;
            }
        }
        Ok(())
    }

    fn change_files(&mut self, mut diff: Diff) -> Result<()> {
        let mut current = CurrentFile::new(FileId::ROOT);
        while let batch = diff.next_batch(&mut self.forest)?
            && !batch.is_empty()
        {
            self.prefetch(&batch)?;
            for difference in batch {
                let (id, field) = Field::of_key(&difference.key)?;
                if id != current.id {
                    self.change_data(&mut std::mem::replace(&mut current, CurrentFile::new(id)), MAX_FILE_BYTES)?;
                }
                if !current.is_deleted {
                    self.change_field(&mut current, field, difference)?;
                }
            }
        }
        self.change_data(&mut current, MAX_FILE_BYTES)
    }

    /// Loads what a batch needs of the base: the paths of the files that it mentions, and the sources of reflinks.
    fn prefetch(&mut self, batch: &[Difference]) -> Result<()> {
        if self.old_files.is_none() {
            return Ok(());
        }
        let (mut files, mut created, mut sources) = (HashSet::new(), HashSet::new(), Vec::new());
        for Difference { key, old, new } in batch {
            let Some(new) = new else { continue };
            let (id, field) = Field::of_key(key)?;
            files.insert(id);
            match field {
                Field::Inode if old.is_none() => _ = created.insert(id),
                Field::Link(link) => _ = files.insert(link.directory),
                Field::Extent(end) => {
                    let extent = Extent::decode(end, new)?;
                    let Some((source, bytes)) = extent.source_bytes() else { continue };
                    files.insert(source);
                    sources.push(source.likely_extent_keys(&bytes));
                }
                Field::Inode | Field::Xattrs => {}
            }
        }
        self.forest.prefetch(self.old_files, sources)?;
        self.prefetch_paths(&files - &created)
    }

    /// Loads the links from these files of the base up to the root, in one round for each level of directories.
    fn prefetch_paths(&mut self, mut files: HashSet<FileId>) -> Result<()> {
        let mut seen = HashSet::new();
        loop {
            files.retain(|file| !self.numbers.contains_key(file) && seen.insert(*file));
            if files.is_empty() {
                return Ok(());
            }
            let heads = files.iter().map(|file| (file.inode_key(), file.link_keys().0));
            self.forest.prefetch(self.old_files, heads.collect())?;
            let links = files.iter().map(|&file| self.link_in_base(file)).collect::<Result<Vec<_>>>()?;
            files = links.into_iter().flatten().map(|link| link.directory).collect();
        }
    }

    fn link_in_base(&mut self, file: FileId) -> Result<Option<Link>> {
        let (first, last) = file.link_keys();
        match self.forest.first(self.old_files, &first, &last)?.map(|(key, _)| Field::of_key(&key)).transpose()? {
            Some((_, Field::Link(link))) => Ok(Some(link)),
            _ => Ok(None),
        }
    }

    fn introduce(&mut self, record: &Record<'_>) -> Result<FileNumber> {
        self.last_number.0 += 1;
        self.out.record(record).map(|()| self.last_number)
    }

    /// Numbers a file of the base, by its path there. A file that the base lacks is a new directory, whose own records
    /// are still to come.
    fn number(&mut self, file: FileId) -> Result<FileNumber> {
        let (mut path, mut seen, mut next) = (Vec::new(), HashSet::new(), file);
        let mut number = loop {
            if let Some(&known) = self.numbers.get(&next) {
                break known;
            }
            match self.link_in_base(next)? {
                Some(link) if seen.insert(next) => path.push((std::mem::replace(&mut next, link.directory), link.name)),
                None if path.is_empty() => {
                    return self.introduce(&Record::Create { kind: Kind::Directory, rdev: 0, target: &[] });
                }
                _ => return Err(Error::Invalid("a file is not under the root")),
            }
        };
        for (step, name) in path.iter().rev() {
            number = self.introduce(&Record::Find(Name { directory: number, name }))?;
            self.numbers.extend((*step != file).then_some((*step, number)));
        }
        Ok(number)
    }

    fn remembered_number(&mut self, file: FileId) -> Result<FileNumber> {
        let number = self.number(file)?;
        self.numbers.insert(file, number);
        Ok(number)
    }

    fn current_number(&mut self, current: &mut CurrentFile) -> Result<FileNumber> {
        let number = current.number.map_or_else(|| self.number(current.id), Ok)?;
        Ok(*current.number.insert(number))
    }

    fn inode_in(&mut self, root: Option<Root>, file: FileId) -> Result<Inode> {
        Inode::decode(&self.forest.get(root, &file.inode_key())?.ok_or(Error::Invalid("a file has no inode"))?)
    }

    fn current_inode<'c>(&mut self, current: &'c mut CurrentFile) -> Result<&'c Inode> {
        let inode = current.inode.take().map_or_else(|| self.inode_in(self.new_files, current.id), Ok)?;
        Ok(current.inode.insert(inode))
    }

    fn change_field(&mut self, current: &mut CurrentFile, field: Field, difference: Difference) -> Result<()> {
        match (field, difference.new) {
            // It goes when its last name does.
            (Field::Inode, None) => current.is_deleted = true,
            (Field::Inode, Some(value)) => {
                let Inode { kind, rdev, stat, ref target } = *current.inode.insert(Inode::decode(&value)?);
                if difference.old.is_none() && !self.numbers.contains_key(&current.id) {
                    current.number = Some(self.introduce(&Record::Create { kind, rdev, target })?);
                }
                let number = self.current_number(current)?;
                self.numbers.extend((kind == Kind::Directory).then_some((current.id, number)));
                self.out.record(&Record::Stat(number, stat))?;
            }
            (Field::Link(_), None) => {}
            (Field::Link(Link { directory, name }), Some(_)) => {
                let (directory, file) = (self.remembered_number(directory)?, self.current_number(current)?);
                self.out.record(&Record::Link(Name { directory, name: &name }, file))?;
            }
            (Field::Xattrs, value) => {
                let (file, stat) = (self.current_number(current)?, self.current_inode(current)?.stat);
                self.out.record(&Record::Xattrs(file, decode_xattrs(&value.unwrap_or_default())?))?;
                // Setting an ACL changes the mode.
                self.out.record(&Record::Stat(file, stat))?;
            }
            (Field::Extent(end), value) => {
                let extents = &mut current.extents;
                extents.old.extend(difference.old.map(|value| Extent::decode(end, &value)).transpose()?);
                extents.new.extend(value.map(|value| Extent::decode(end, &value)).transpose()?);
                // An extent that is still to come ends later, and is no longer than a pack.
                if (extents.old.len() + extents.new.len()).is_multiple_of(STEP_EXTENTS) {
                    self.change_data(current, end.saturating_sub(PACK_BYTES.into()))?;
                }
            }
        }
        Ok(())
    }

    fn change_data(&mut self, current: &mut CurrentFile, limit: u64) -> Result<()> {
        for change in current.extents.take_until(limit) {
            let (file, file_bytes) = (self.current_number(current)?, self.current_inode(current)?.stat.size);
            match change {
                Change::Write(extent) => self.write(Piece { file, file_bytes, extent })?,
                // What lies past the end went when the size was set.
                Change::Zero(bytes) if bytes.start >= file_bytes => {}
                Change::Zero(bytes) => {
                    let end = self.end_of_hole(current.id, bytes.end.min(file_bytes))?;
                    spans(file, bytes.start..end).try_for_each(|span| self.out.record(&Record::Punch(span)))?;
                }
            }
        }
        Ok(())
    }

    /// Only whole blocks become holes. So a range to zero takes in the rest of its last block, unless that has data.
    fn end_of_hole(&mut self, file: FileId, end: u64) -> Result<u64> {
        let rest = end..end.next_multiple_of(BLOCK);
        let data =
            Extent::overlapping(file, rest.clone(), |first, last| self.forest.first(self.new_files, first, last));
        Ok(if data?.is_empty() { rest.end } else { end })
    }

    /// Reflinks what the base has of a piece in the file that it was copied from, and fetches the rest.
    fn write(&mut self, piece: Piece) -> Result<()> {
        let mut done = piece.extent.offset;
        if let Some((source, bytes)) = piece.extent.source_bytes() {
            let first = |first: &[u8], last: &[u8]| self.forest.first(self.old_files, first, last);
            for extent in Extent::overlapping(source, bytes, first)? {
                let source_bytes = self.inode_in(self.old_files, source)?.stat.size;
                let shared = piece.clip(done..u64::MAX).and_then(|rest| rest.blocks_in(&extent, source_bytes));
                let Some((blocks, offset)) = shared else { continue };
                let from = self.remembered_number(source)?;
                for to in spans(piece.file, blocks.clone()) {
                    let offset = offset + (to.bytes.start - blocks.start);
                    self.out.record(&Record::Share { to, from, in_base: true, offset })?;
                }
                piece.clip(done..blocks.start).into_iter().try_for_each(|part| self.out.write_later(part))?;
                done = blocks.end;
            }
        }
        piece.clip(done..u64::MAX).into_iter().try_for_each(|part| self.out.write_later(part))
    }
}
