//! Repairing one inode, in a version whose entries and back-references agree.

use stratafs_engine::{Object, Result, Touch, Version, WINDOW_BYTES};
use stratafs_fs::records::{Flags, GlobalKey, Inode, Key, NameEntry, ROOT_INODE, decode_number, encode_number};
use stratafs_fs::{Kind, VersionKind};

use super::{Mender, change};
use crate::records::{self, Link, PathOf};
use crate::tree::{Extents, File, Roots};

const LOST_AND_FOUND: &str = "lost+found";
/// Windows that one transaction removes.
const PUNCH_WINDOWS: usize = 256;

impl Mender<'_> {
    pub(super) fn mend_file(&mut self, id: Object) -> Result<()> {
        let mut file = File::read(&self.view()?, id)?;
        if id == ROOT_INODE && file.kind() != Some(Kind::Directory) {
            return self.recreate_directory(id);
        }
        let Some(mut inode) = file.inode.filter(|inode| inode.kind != Kind::Symlink || file.target_bytes.is_some())
        else {
            // A name that it still has is listed when its directory is mended.
            if file.links.is_empty() && !self.unreadable.contains(&id) && !self.listed.contains(&id) {
                self.lose(format!("<inode {}>: it had no name, and its inode was lost", id.0));
            }
            return self.erase(id);
        };
        let is_snapshot = self.named.kind == VersionKind::Snapshot;
        let is_deleted = inode.links == 0 && file.links.is_empty() && id != ROOT_INODE;
        if is_deleted && (inode.kind != Kind::Directory || inode.size == 0) {
            return self.erase(id);
        }
        let path = PathOf(&self.view()?, id).to_string();
        self.remove_misfits(&file, &path)?;
        if inode.kind != Kind::File {
            self.punch_from(id, 0)?;
        }

        let extents = Extents::read(&self.view()?, id, 0)?;
        let is_incomplete = extents.allocated_bytes < inode.allocated_bytes;
        let is_looped =
            inode.kind == Kind::Directory && Roots::default().find_loop(&self.view()?, id, inode)? == Some(id);
        let names_kept = match inode.kind {
            _ if id == ROOT_INODE
                || is_incomplete
                || is_looped && file.links.iter().any(|link| link.parent == inode.parent) =>
            {
                0
            }
            Kind::Directory => 1,
            _ => usize::MAX,
        };
        file.links.sort_by_key(|link| link.parent != inode.parent);
        for link in file.links.split_off(names_kept.min(file.links.len())) {
            if is_incomplete {
                let path = records::path_of_link(&self.view()?, &link);
                self.lose(format!("{path}: part of its data; the rest is in {LOST_AND_FOUND}/#{}", id.0));
            }
            self.detach(id, &link)?;
        }
        if file.links.is_empty() && id != ROOT_INODE {
            let link = self.attach(self.lost_and_found()?, &format!("#{}", id.0), id, inode.kind)?;
            if !is_incomplete {
                self.lose(format!("the name of {}", records::path_of_link(&self.view()?, &link)));
            }
            file.links.push(link);
        }

        if inode.flags.contains(Flags::TRUNCATING)
            && (is_snapshot || !self.names.unfinished.contains(&(self.named.handle, id)))
        {
            self.punch_from(id, inode.size)?;
            inode.flags.set(Flags::TRUNCATING, false);
            return self.store(id, &file.derive(inode, &Extents::read(&self.view()?, id, 0)?));
        }
        self.store(id, &file.derive(inode, &extents))
    }

    /// Removes a target from what is no symlink, and extended attributes that are not whole.
    fn remove_misfits(&mut self, file: &File, path: &str) -> Result<()> {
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

    fn punch_from(&self, id: Object, offset: u64) -> Result<()> {
        let mut start = offset;
        loop {
            let last =
                self.view()?.windows(id, start.div_ceil(WINDOW_BYTES)..u64::MAX).nth(PUNCH_WINDOWS).transpose()?;
            let end = last.as_ref().map_or(u64::MAX, |(index, _)| index.saturating_mul(WINDOW_BYTES));
            change(self.engine, |transaction| transaction.punch(self.version, id, start..end))?;
            if end == u64::MAX {
                return Ok(());
            }
            start = end;
        }
    }

    /// Removes an inode and its data. The entries that name it are left for the next round, which lists them as lost.
    pub(super) fn erase(&mut self, id: Object) -> Result<()> {
        let mut keys = Vec::new();
        records::scan(records::of_inode(&self.view()?, id), |key, _| {
            keys.push(key.to_vec());
            Ok(())
        })?;
        // The record goes first, so that an interrupted repair leaves no file with holes where its data was.
        change(self.engine, |transaction| {
            transaction.touch(self.version, id, Touch::Changed);
            keys.iter().try_for_each(|key| transaction.delete(self.version, key))?;
            transaction.delete(Version::GLOBAL, &GlobalKey::OrphanList(self.named.handle, id).encode())
        })?;
        self.punch_from(id, 0)
    }

    fn detach(&self, id: Object, link: &Link) -> Result<()> {
        let listed = records::entry(&self.view()?, link)?
            .map(|entry| Key::List { directory: link.parent, cookie: entry.cookie });
        self.set_link(link, listed.into_iter().chain([link.back_reference(id)]), None)?;
        // Otherwise the next round would count the entry as lost.
        let directory = records::inode(&self.view()?, link.parent)?;
        directory.map_or(Ok(()), |directory| {
            self.store(link.parent, &Inode { size: directory.size.saturating_sub(1), ..directory })
        })
    }

    /// Gives an inode a name in a directory: `name`, or that with a number if it is taken.
    fn attach(&self, parent: Object, name: &str, inode: Object, kind: Kind) -> Result<Link> {
        let view = self.view()?;
        let mut link = Link { parent, name: name.into() };
        for attempt in 1_u64.. {
            if records::entry(&view, &link)?.is_none() {
                break;
            }
            link.name = format!("{name}.{attempt}").into();
        }
        let mut directory = records::inode(&view, parent)?.unwrap_or(Inode::new(Kind::Directory, 0o755, self.now));
        drop(view);
        let cookie = directory.next_cookie;
        directory.next_cookie += 1;
        directory.size += 1;
        directory.links = directory.links.saturating_add((kind == Kind::Directory).into());
        self.store(parent, &directory)?;
        self.set_link(&link, std::iter::empty(), Some(NameEntry { inode, kind, cookie })).map(|()| link)
    }

    fn lost_and_found(&self) -> Result<Object> {
        let view = self.view()?;
        for attempt in 0_u64.. {
            let name = if attempt == 0 { LOST_AND_FOUND.into() } else { format!("{LOST_AND_FOUND}.{attempt}") };
            match records::entry(&view, &Link { parent: ROOT_INODE, name: name.into() })? {
                Some(entry) if entry.kind == Kind::Directory => return Ok(entry.inode),
                Some(_) => {}
                None => break,
            }
        }
        let (uid, gid) = records::inode(&view, ROOT_INODE)?.map_or((0, 0), |root| (root.uid, root.gid));
        drop(view);
        let id = change(self.engine, |transaction| {
            let key = GlobalKey::InodeLease.encode();
            let number = decode_number(&transaction.get(Version::GLOBAL, &key)?.unwrap_or_default())?;
            transaction.put(Version::GLOBAL, &key, &encode_number(number.saturating_add(1))).map(|()| Object(number))
        })?;
        self.store(
            id,
            &Inode { uid, gid, links: 2, parent: ROOT_INODE, ..Inode::new(Kind::Directory, 0o700, self.now) },
        )?;
        self.attach(ROOT_INODE, LOST_AND_FOUND, id, Kind::Directory).map(|_| id)
    }
}
