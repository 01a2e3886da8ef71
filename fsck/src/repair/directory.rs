//! Rebuilds the entries of directories.
//!
//! A link is stored as three records: the entry by name, the entry in listing order, and the inode's back-reference.
//! Any one of them is enough to rebuild the other two. If the records of one name point to different inodes, the inode
//! with the most records keeps the name. The others end up in `lost+found`, unless they have another name.

use std::collections::{BTreeMap, BTreeSet};

use stratafs_engine::{Object, Result, View};
use stratafs_fs::records::{FIRST_COOKIE, Inode, Key, ListEntry, NameEntry, Prefix, ROOT_INODE};
use stratafs_fs::{BRANCHES_FOLDER, Kind, MAX_FILE_BYTES, SNAPSHOTS_FOLDER};

use super::filesystem::VersionRepair;
use super::lost_found::LOST_AND_FOUND;
use crate::records::{self, Link, PathOf, path_of_link};

/// All the records that mention one name in a directory.
#[derive(Default)]
struct NameRecords {
    named: Option<NameEntry>,
    listed: Vec<NameEntry>,
    referring: Vec<Object>,
}

impl NameRecords {
    /// The inodes that the records name, sorted by how many records name each.
    fn candidates(&self) -> Vec<Object> {
        let entries = self.named.iter().chain(&self.listed).map(|entry| entry.inode);
        let votes: Vec<_> = self.referring.iter().copied().chain(entries).collect();
        let mut candidates = votes.clone();
        candidates.sort_by_key(|inode| std::cmp::Reverse(votes.iter().filter(|&vote| vote == inode).count()));
        candidates
    }
}

type Entries = BTreeMap<Vec<u8>, NameRecords>;

fn gather(view: &View, directories: &BTreeSet<Object>) -> Result<BTreeMap<Object, Entries>> {
    let mut all: BTreeMap<_, _> = directories.iter().map(|&directory| (directory, Entries::new())).collect();
    let mut note = |key: &[u8], value: &[u8]| {
        let mut update = |directory, name: &[u8], note: &dyn Fn(&mut NameRecords)| {
            all.get_mut(&directory).into_iter().for_each(|entries| note(entries.entry(name.to_vec()).or_default()));
        };
        match Key::decode(key) {
            Ok(Key::Link { inode, parent, name }) => update(parent, name, &|found| found.referring.push(inode)),
            Ok(Key::Name { directory, name }) => {
                update(directory, name, &|found| found.named = NameEntry::decode(value).ok())
            }
            Ok(Key::List { directory, cookie }) => {
                if let Ok(ListEntry { inode, kind, name }) = ListEntry::decode(value) {
                    update(directory, name, &|found| found.listed.push(NameEntry { inode, kind, cookie }));
                }
            }
            _ => {}
        }
        Ok(())
    };
    if !directories.is_empty() {
        records::scan(view.prefix(&Prefix::Inodes.encode()), &mut note)?;
    }
    for &directory in directories {
        records::scan(view.prefix(&Prefix::Names(directory).encode()), &mut note)?;
        records::scan(records::listing(view, directory), &mut note)?;
    }
    Ok(all)
}

impl VersionRepair<'_> {
    pub(super) fn repair_directories(&mut self, directories: &BTreeSet<Object>) -> Result<()> {
        let all = gather(&self.view()?, directories)?;
        // A directory's inode may be lost while its entries survive. It is recreated first, or the repair of its parent
        // would remove its name.
        for (&id, entries) in &all {
            if records::inode(&self.view()?, id)?.is_none() && !entries.is_empty() {
                self.recreate_directory(id)?;
            }
        }
        all.into_iter().try_for_each(|(id, entries)| self.repair_directory(id, &entries))
    }

    pub(super) fn recreate_directory(&mut self, id: Object) -> Result<()> {
        let mode = if id == ROOT_INODE { 0o755 } else { 0o700 };
        self.store(id, &self.new_inode(Kind::Directory, mode)?)?;
        self.recreated.push(id);
        Ok(())
    }

    /// Reports the recreated directories. This runs last, when their paths are known.
    pub(super) fn report_recreated(&mut self) -> Result<()> {
        for id in std::mem::take(&mut self.recreated) {
            let path = PathOf(&self.view()?, id).to_string();
            let entries = if self.keys_were_lost { ", and perhaps entries whose names are unknown" } else { "" };
            self.lose(format!("{path}: the owner, mode and times of the directory{entries}"));
        }
        Ok(())
    }

    fn repair_directory(&mut self, id: Object, entries: &Entries) -> Result<()> {
        let directory = records::inode(&self.view()?, id)?.filter(|inode| inode.kind == Kind::Directory);
        let is_valid = |cookie: &u64| (FIRST_COOKIE..MAX_FILE_BYTES / 2).contains(cookie);
        let cookies = entries.values().flat_map(|found| &found.listed).map(|entry| entry.cookie.saturating_add(1));
        let counter = directory.map(|directory| directory.next_cookie);
        let mut next_cookie = cookies.chain(counter).filter(is_valid).max().unwrap_or(FIRST_COOKIE);
        if let Some(missing @ 1..) = directory.and_then(|directory| directory.size.checked_sub(entries.len() as u64))
            && self.keys_were_lost
        {
            let path = PathOf(&self.view()?, id).to_string();
            self.lose(format!("{path}: {missing} of its entries, whose names are unknown"));
        }
        let (mut size, mut subdirectories) = (0, 0_u32);
        for (name, found) in entries {
            let link = Link { parent: id, name: name.clone() };
            let is_reserved = id == ROOT_INODE && [SNAPSHOTS_FOLDER, BRANCHES_FOLDER].contains(&&name[..]);
            let chosen = self.choose(&link, found)?.filter(|_| directory.is_some() && !is_reserved);
            let entry = chosen.map(|(inode, kind)| {
                let listed = found
                    .listed
                    .iter()
                    .map(|entry| entry.cookie)
                    .find(|&cookie| is_valid(&cookie) && cookie < next_cookie);
                next_cookie += u64::from(listed.is_none());
                NameEntry { inode, kind, cookie: listed.unwrap_or(next_cookie - 1) }
            });
            size += u64::from(entry.is_some());
            subdirectories += u32::from(entry.is_some_and(|entry| entry.kind == Kind::Directory));
            self.rewrite(&link, found, entry)?;
        }
        directory.map_or(Ok(()), |directory| {
            let links = if directory.links == 0 && size == 0 { 0 } else { subdirectories.saturating_add(2) };
            self.store(id, &Inode { size, links, next_cookie, ..directory })
        })
    }

    /// Picks the inode that keeps a name. If none of the candidates exists, reports the name as lost.
    fn choose(&mut self, link: &Link, found: &NameRecords) -> Result<Option<(Object, Kind)>> {
        let (view, candidates) = (self.view()?, found.candidates());
        for &id in candidates.iter().filter(|&&id| id != ROOT_INODE) {
            if let Some(inode) = records::inode(&view, id)? {
                return Ok(Some((id, inode.kind)));
            }
        }
        let mut loss = format!("{}: its inode was lost", path_of_link(&view, link));
        if let Some(&id) = candidates.first()
            && self.can_recreate_file(id)?
        {
            loss += &format!("; its data is in {LOST_AND_FOUND}/#{}", id.0);
        }
        self.reported.extend(candidates);
        self.lose(loss);
        Ok(None)
    }

    /// Replaces the records of a name by those of `entry`.
    fn rewrite(&self, link: &Link, found: &NameRecords, entry: Option<NameEntry>) -> Result<()> {
        if entry.is_some_and(|entry| {
            found.named == Some(entry) && found.listed == [entry] && found.referring == [entry.inode]
        }) {
            return Ok(());
        }
        let listed = found.listed.iter().map(|entry| Key::List { directory: link.parent, cookie: entry.cookie });
        let referring = found.referring.iter().map(|&inode| link.back_reference(inode));
        self.set_link(link, listed.chain(referring), entry)
    }

    /// In one transaction, removes a name's entry and the `obsolete` records, and writes all three records of `entry`.
    pub(super) fn set_link<'k>(
        &self,
        link: &'k Link,
        obsolete: impl Iterator<Item = Key<'k>>,
        entry: Option<NameEntry>,
    ) -> Result<()> {
        let mut changes: Vec<_> = obsolete.chain([link.name_key()]).map(|key| (key, None)).collect();
        let Some(entry @ NameEntry { inode, kind, cookie }) = entry else { return self.set(&changes) };
        let (named, listed) = (entry.encode(), ListEntry { inode, kind, name: &link.name }.encode());
        changes.extend([
            (link.name_key(), Some(&named[..])),
            (Key::List { directory: link.parent, cookie }, Some(&listed[..])),
            (link.back_reference(inode), Some(&[][..])),
        ]);
        self.set(&changes)
    }
}
