//! Applies the records of a stream to the trees of its base.
//!
//! Each batch first loads all the nodes that it will need, side by side, and is then applied from the cache.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use stratafs_fs::stream::{FileNumber, Span, Stat};
use stratafs_fs::{Kind, MAX_FILE_BYTES};

use super::parse::{Batch, Find, Operation};
use crate::error::decode;
use crate::manifest::Manifest;
use crate::pack::{PackWriter, PushId, Series};
use crate::records::{Extent, FileId, Inode, Link};
use crate::tree::{Draft, Forest, KeyRange, Root};
use crate::{Error, Result};

/// Changes are written out when they take this much memory.
const DRAFT_BYTES: usize = 64 << 20;
/// How many unlinked files are examined at a time.
const STEP_FILES: usize = 2048;

const MISMATCH: Error = Error::Invalid("it differs from the snapshot of the same identity in the image");

pub(super) struct Builder<'a> {
    forest: Forest<'a>,
    push: PushId,
    base_names: Option<Root>,
    base_files: Option<Root>,
    pub(super) names: Draft,
    pub(super) files: Draft,
    /// The files of the base that have a number. The id of a new file follows from its number.
    found: HashMap<u64, FileId>,
    /// The files that have lost a name, and so may have none left.
    unlinked: BTreeSet<FileId>,
    /// The sum of all extents. It starts from the base's, which is untrusted, so it saturates.
    pub(super) logical_bytes: u64,
}

fn point(key: Vec<u8>) -> KeyRange {
    (key.clone(), key)
}

impl<'a> Builder<'a> {
    pub(super) fn new(forest: Forest<'a>, push: PushId, base: Option<&Manifest>) -> Self {
        let (base_names, base_files) = base.map_or((None, None), |base| (base.contents.names, base.contents.files));
        let mut files = Draft::new(base_files);
        if base.is_none() {
            let root = Inode { kind: Kind::Directory, rdev: 0, stat: Stat::default(), target: Vec::new() };
            files.set(FileId::ROOT.inode_key(), Some(root.encode()));
        }
        Self {
            forest,
            push,
            base_names,
            base_files,
            names: Draft::new(base_names),
            files,
            found: HashMap::from([(FileNumber::ROOT.0, FileId::ROOT)]),
            unlinked: BTreeSet::new(),
            logical_bytes: base.map_or(0, |base| base.logical_bytes),
        }
    }

    fn id(&self, FileNumber(number): FileNumber) -> FileId {
        self.found.get(&number).copied().unwrap_or(FileId { push: self.push, number })
    }

    fn link(&self, directory: FileNumber, name: &[u8]) -> Link {
        Link { directory: self.id(directory), name: name.into() }
    }

    /// After the last batch, the trees are complete and every pack has been uploaded.
    pub(super) fn apply_batch(&mut self, batch: Batch, packs: &mut PackWriter<'_, '_>) -> Result<()> {
        self.find_all(batch.finds)?;
        self.prefetch(&batch.operations)?;
        for operation in batch.operations {
            self.apply(operation)?;
            self.flush_if_full(packs)?;
        }
        if batch.is_last {
            self.remove_nameless(packs)?;
            self.flush(packs)?;
        }
        Ok(())
    }

    /// Looks up names in the base, in one round for each level of directories.
    fn find_all(&mut self, mut finds: Vec<Find>) -> Result<()> {
        while !finds.is_empty() {
            let ready: Vec<_> = finds.extract_if(.., |find| self.found.contains_key(&find.directory.0)).collect();
            if ready.is_empty() {
                return Err(MISMATCH);
            }
            let keys: Vec<_> = ready.iter().map(|find| self.link(find.directory, &find.name).key()).collect();
            self.forest.prefetch(self.base_names, keys.iter().cloned().map(point).collect())?;
            for (find, key) in ready.iter().zip(keys) {
                let value = self.forest.get(self.base_names, &key)?.ok_or(MISMATCH)?;
                self.found.insert(find.file.0, decode(&value, FileId::decode)?);
            }
        }
        Ok(())
    }

    fn prefetch(&mut self, operations: &[Operation]) -> Result<()> {
        let (mut names, mut files, mut base_files) = (Vec::new(), Vec::new(), Vec::new());
        for operation in operations {
            match operation {
                Operation::Unlink(directory, name) => names.push(point(self.link(*directory, name).key())),
                Operation::Stat(file, _) => files.push(point(self.id(*file).inode_key())),
                Operation::Write(file, extent) => files.push(self.id(*file).likely_extent_keys(&extent.bytes())),
                Operation::Punch(span) => files.push(self.id(span.file).likely_extent_keys(&span.bytes)),
                Operation::Share { to, from, in_base, offset } => {
                    files.push(self.id(to.file).likely_extent_keys(&to.bytes));
                    let sources = if *in_base { &mut base_files } else { &mut files };
                    sources.push(self.id(*from).likely_extent_keys(&source_range(to, *offset)?));
                }
                Operation::Create(..) | Operation::Link(..) | Operation::Xattrs(..) => {}
            }
        }
        self.forest.prefetch(self.names.root, names)?;
        self.forest.prefetch(self.files.root, files)?;
        self.forest.prefetch(self.base_files, base_files)
    }

    fn apply(&mut self, operation: Operation) -> Result<()> {
        match operation {
            Operation::Create(file, inode) => self.files.set(self.id(file).inode_key(), Some(inode.encode())),
            Operation::Unlink(directory, name) => {
                let link = self.link(directory, &name);
                let file = decode(&self.names.get(&mut self.forest, &link.key())?.ok_or(MISMATCH)?, FileId::decode)?;
                self.names.set(link.key(), None);
                self.files.set(file.link_key(&link), None);
                self.unlinked.insert(file);
            }
            Operation::Link(directory, name, file) => {
                let (link, file) = (self.link(directory, &name), self.id(file));
                self.names.set(link.key(), Some(file.encode()));
                self.files.set(file.link_key(&link), Some(Vec::new()));
            }
            Operation::Stat(file, stat) => {
                let (file, inode) = (self.id(file), self.inode(self.id(file))?);
                self.punch(file, stat.size..inode.stat.size)?;
                self.files.set(file.inode_key(), Some(Inode { stat, ..inode }.encode()));
            }
            Operation::Xattrs(file, value) => self.files.set(self.id(file).xattrs_key(), value),
            Operation::Write(file, extent) => {
                self.punch(self.id(file), extent.bytes())?;
                self.put_extent(self.id(file), extent);
            }
            Operation::Punch(span) => self.punch(self.id(span.file), span.bytes)?,
            Operation::Share { to, from, in_base, offset } => self.share(&to, self.id(from), in_base, offset)?,
        }
        Ok(())
    }

    fn inode(&mut self, file: FileId) -> Result<Inode> {
        Inode::decode(&self.files.get(&mut self.forest, &file.inode_key())?.ok_or(MISMATCH)?)
    }

    fn put_extent(&mut self, file: FileId, extent: Extent) {
        self.logical_bytes = self.logical_bytes.saturating_add(extent.address.length.into());
        self.files.set(file.extent_key(extent.end()), Some(extent.encode()));
    }

    fn remove_extent(&mut self, file: FileId, extent: &Extent) {
        self.logical_bytes = self.logical_bytes.saturating_sub(extent.address.length.into());
        self.files.set(file.extent_key(extent.end()), None);
    }

    fn extents(&mut self, file: FileId, bytes: Range<u64>) -> Result<Vec<Extent>> {
        Extent::overlapping(file, bytes, |first, last| self.files.first(&mut self.forest, first, last))
    }

    fn punch(&mut self, file: FileId, bytes: Range<u64>) -> Result<()> {
        for extent in self.extents(file, bytes.clone())? {
            self.remove_extent(file, &extent);
            let rest = [extent.clip(0..bytes.start), extent.clip(bytes.end..u64::MAX)];
            rest.into_iter().flatten().for_each(|part| self.put_extent(file, part));
        }
        Ok(())
    }

    fn share(&mut self, to: &Span, from: FileId, in_base: bool, offset: u64) -> Result<()> {
        let (file, source) = (self.id(to.file), source_range(to, offset)?);
        let extents = if in_base {
            Extent::overlapping(from, source.clone(), |first, last| self.forest.first(self.base_files, first, last))?
        } else {
            self.extents(from, source.clone())?
        };
        // A reflink takes whole blocks, and the last may reach past the end of the file.
        let size = self.inode(file)?.stat.size;
        self.punch(file, to.bytes.clone())?;
        for part in extents.iter().filter_map(|extent| extent.clip(source.clone())) {
            let (offset, source) = (to.bytes.start + (part.offset - offset), Some((from, part.offset)));
            Extent { offset, source, ..part }.clip(0..size).into_iter().for_each(|moved| self.put_extent(file, moved));
        }
        Ok(())
    }

    fn remove_nameless(&mut self, packs: &mut PackWriter<'_, '_>) -> Result<()> {
        let unlinked = Vec::from_iter(std::mem::take(&mut self.unlinked));
        for files in unlinked.chunks(STEP_FILES) {
            self.forest.prefetch(self.files.root, files.iter().map(|file| file.link_keys()).collect())?;
            let mut nameless = Vec::new();
            for &file in files {
                let (first, last) = file.link_keys();
                nameless.extend(self.files.first(&mut self.forest, &first, &last)?.is_none().then_some(file));
            }
            self.forest.prefetch(self.files.root, nameless.iter().map(|file| file.all_keys()).collect())?;
            for file in nameless {
                let (mut first, last) = file.all_keys();
                while let Some((key, value)) = self.files.first(&mut self.forest, &first, &last)? {
                    first = [&key[..], &[0]].concat();
                    match Extent::of_entry(&key, &value)? {
                        Some(extent) => self.remove_extent(file, &extent),
                        None => self.files.set(key, None),
                    }
                    self.flush_if_full(packs)?;
                }
            }
        }
        Ok(())
    }

    fn flush_if_full(&mut self, packs: &mut PackWriter<'_, '_>) -> Result<()> {
        if self.names.memory_bytes + self.files.memory_bytes < DRAFT_BYTES { Ok(()) } else { self.flush(packs) }
    }

    fn flush(&mut self, packs: &mut PackWriter<'_, '_>) -> Result<()> {
        self.names.flush(&mut self.forest, packs)?;
        self.files.flush(&mut self.forest, packs)?;
        packs.close(Series::Nodes)?;
        packs.wait().map(drop)
    }
}

fn source_range(to: &Span, offset: u64) -> Result<Range<u64>> {
    if offset <= MAX_FILE_BYTES { Ok(offset..offset + to.length()) } else { Err(MISMATCH) }
}
