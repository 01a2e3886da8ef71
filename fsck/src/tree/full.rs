//! The full check of one version: a single scan of its keys, merged with a scan of its windows.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::iter::Peekable;

use stratafs_engine::check::{Options, Problems, all_windows};
use stratafs_engine::{Engine, Object, Result, View, Window};
use stratafs_fs::records::{FIRST_COOKIE, Key, ListEntry, MergeRecord, NameEntry, ROOT_INODE};
use stratafs_fs::{BRANCHES_FOLDER, Escaped, Kind, SNAPSHOTS_FOLDER, VersionKind};

use super::sums::Sums;
use super::{Extents, File, LoopFinder};
use crate::names::{Named, Names};
use crate::records::{self, PathOf, owner};

/// The most findings of each kind that are kept, and so repaired in one round. It bounds memory.
const FINDING_LIMIT: usize = 100_000;

/// Where a version is faulty.
pub(crate) struct Findings {
    pub(crate) inodes: u64,
    pub(crate) newest_inode: Object,
    /// Inodes whose own records are inconsistent.
    pub(crate) files: BTreeSet<Object>,
    /// Directories whose entries or counts are inconsistent.
    pub(crate) directories: BTreeSet<Object>,
    /// Keys that cannot be decoded, or whose values cannot.
    pub(crate) malformed_keys: Vec<Vec<u8>>,
}

impl Findings {
    pub(crate) fn is_sound(&self) -> bool {
        self.files.is_empty() && self.directories.is_empty() && self.malformed_keys.is_empty()
    }
}

/// Checks an orphan or a pending truncate. A snapshot must have none, and a branch must have each on record.
pub(super) fn orphan_fault(names: &Names, named: &Named, file: &File) -> Option<&'static str> {
    file.inode.filter(|inode| inode.needs_cleanup()).and_then(|_| match named.kind {
        VersionKind::Snapshot => Some("it is deleted or being truncated, in a snapshot"),
        VersionKind::Branch if names.orphans.contains(&(named.handle, file.id)) => None,
        VersionKind::Branch => Some("it is deleted or being truncated, and nothing will finish that"),
    })
}

struct Pass<'a, Windows: Iterator> {
    names: &'a Names,
    named: &'a Named,
    view: &'a View,
    problems: &'a mut Problems,
    findings: Findings,
    sums: Sums,
    loops: LoopFinder,
    windows: Peekable<Windows>,
    /// The inode whose records are being read.
    file: Option<File>,
    has_root: bool,
    /// The directory whose listing is being read, and the cookie that its entries must stay below.
    listed: Option<(Object, u64)>,
}

pub(crate) fn check_version(
    engine: &Engine,
    names: &Names,
    named: &Named,
    options: &Options<'_>,
    problems: &mut Problems,
) -> Result<Findings> {
    let view = &engine.view(named.record.version)?;
    let (files, directories, malformed_keys) = Default::default();
    let mut pass = Pass {
        names,
        named,
        view,
        problems,
        findings: Findings { inodes: 0, newest_inode: Object(0), files, directories, malformed_keys },
        sums: Sums::new(options.aggregator_bytes()),
        loops: LoopFinder::default(),
        windows: all_windows(view).peekable(),
        file: None,
        has_root: false,
        listed: None,
    };
    records::scan(view.range_from(&[]), |key, value| pass.take(key, value))?;
    pass.finish()
}

impl<Windows: Iterator<Item = Result<(Object, u64, Window)>>> Pass<'_, Windows> {
    fn report(&mut self, inode: Object, is_of_entries: bool, what: impl Display) {
        let Findings { files, directories, .. } = &mut self.findings;
        let faulty = if is_of_entries { directories } else { files };
        if faulty.len() >= FINDING_LIMIT || faulty.insert(inode) {
            let (name, path) = (Escaped(&self.named.record.name), PathOf(self.view, inode));
            self.problems.push(format_args!("{name}: {path}: {what}"));
        }
    }

    fn take(&mut self, bytes: &[u8], value: &[u8]) -> Result<()> {
        let key = Key::decode(bytes).ok();
        if let Some((key, id)) = key.zip(key.and_then(owner)) {
            if let Some(complete) = self.file.take_if(|file| file.id != id) {
                self.check_file(&complete)?;
            }
            self.file.get_or_insert_with(|| File::new(id)).add(key, value);
            return Ok(());
        }
        let is_valid = match key {
            Some(Key::Name { directory, name }) => {
                if directory == ROOT_INODE && [SNAPSHOTS_FOLDER, BRANCHES_FOLDER].contains(&name) {
                    self.report(directory, true, "it has an entry with a reserved name");
                }
                NameEntry::decode(value)
                    .ok()
                    .map(|entry| self.sums.add_name(directory, name, entry))
                    .transpose()?
                    .is_some()
            }
            Some(Key::List { directory, cookie }) => ListEntry::decode(value)
                .ok()
                .map(|entry| self.take_listed(directory, cookie, entry))
                .transpose()?
                .is_some(),
            Some(Key::Merged(_)) => MergeRecord::decode(value).is_ok(),
            Some(Key::MergedEarlier { .. }) => value.is_empty(),
            _ => false,
        };
        if !is_valid {
            let name = Escaped(&self.named.record.name);
            self.problems.push(format_args!("{name}: the key \"{}\" or its value is malformed", Escaped(bytes)));
            self.findings
                .malformed_keys
                .extend((self.findings.malformed_keys.len() < FINDING_LIMIT).then(|| bytes.to_vec()));
        }
        Ok(())
    }

    fn take_listed(
        &mut self,
        directory: Object,
        cookie: u64,
        ListEntry { inode, kind, name }: ListEntry<'_>,
    ) -> Result<()> {
        let next_cookie = match self.listed {
            Some((known, next_cookie)) if known == directory => next_cookie,
            _ => records::inode(self.view, directory)?.map_or(u64::MAX, |inode| inode.next_cookie),
        };
        self.listed = Some((directory, next_cookie));
        if !(FIRST_COOKIE..next_cookie).contains(&cookie) {
            self.report(directory, true, "an entry has a place in the listing that was never given out");
        }
        self.sums.add_listed(directory, name, NameEntry { inode, kind, cookie })
    }

    /// Sums the windows of the next object that has any, if it is not after `last`.
    fn next_extents(&mut self, last: Object) -> Result<Option<(Object, Extents)>> {
        let mut summed = None::<(Object, Extents)>;
        let is_wanted =
            |object: Object, summed: &Option<(Object, _)>| summed.map_or(object <= last, |(id, _)| object == id);
        while let Some(next) =
            self.windows.next_if(|next| next.as_ref().map_or(true, |next| is_wanted(next.0, &summed)))
        {
            let (object, index, window) = next?;
            summed.get_or_insert((object, Extents::default())).1.add(index, &window);
        }
        Ok(summed)
    }

    /// The extents of an inode. Reports the extents of any lower numbers that it skips, which have no inode.
    fn extents_of(&mut self, id: Object) -> Result<Extents> {
        while let Some((object, extents)) = self.next_extents(id)? {
            if object == id {
                return Ok(extents);
            }
            self.report(object, false, "it has data, and no inode record");
        }
        Ok(Extents::default())
    }

    fn check_file(&mut self, file: &File) -> Result<()> {
        self.findings.inodes += 1;
        self.findings.newest_inode = file.id;
        self.has_root |= file.id == ROOT_INODE;
        let extents = self.extents_of(file.id)?;
        if let Some(fault) = file.fault(&extents) {
            self.report(file.id, false, fault);
        } else if let Some(fault) = orphan_fault(self.names, self.named, file) {
            self.report(file.id, false, fault);
        }
        if let Some(directory) = file.inode.filter(|inode| inode.kind == Kind::Directory) {
            if directory.next_cookie < FIRST_COOKIE {
                self.report(file.id, true, "its counter of places in the listing is too low");
            }
            if let Some(looped) = self.loops.find_loop(self.view, file.id, directory)? {
                self.report(looped, false, "it is a directory inside itself");
            }
        }
        self.sums.add_counts(file, 1)?;
        self.sums.add_back_references(file)
    }

    fn finish(mut self) -> Result<Findings> {
        self.file.take().map_or(Ok(()), |file| self.check_file(&file))?;
        while let Some((object, _)) = self.next_extents(Object(u64::MAX))? {
            self.report(object, false, "it has data, and no inode record");
        }
        if !self.has_root {
            self.report(ROOT_INODE, false, "the root is missing");
        }
        for fault in std::mem::replace(&mut self.sums, Sums::new(0)).faults()? {
            fault.map(|(directory, what)| self.report(directory, true, what))?;
        }
        Ok(self.findings)
    }
}
