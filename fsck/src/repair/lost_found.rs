//! Moves files into `lost+found`, and creates that directory when it is first needed.

use stratafs_engine::{Object, Result, Version};
use stratafs_fs::Kind;
use stratafs_fs::records::{GlobalKey, Inode, Key, NameEntry, ROOT_INODE, decode_number, encode_number};

use super::filesystem::{VersionRepair, change};
use crate::records::{self, Link};

pub(super) const LOST_AND_FOUND: &str = "lost+found";

impl VersionRepair<'_> {
    /// Gives an inode the name `lost+found/#INODE`.
    pub(super) fn link_in_lost_and_found(&self, id: Object, kind: Kind) -> Result<Link> {
        self.attach(self.lost_and_found()?, &format!("#{}", id.0), id, kind)
    }

    /// An inode record in place of a lost one. It belongs to the owner of the root directory.
    pub(super) fn new_inode(&self, kind: Kind, mode: u16) -> Result<Inode> {
        let (uid, gid) = records::inode(&self.view()?, ROOT_INODE)?.map_or((0, 0), |root| (root.uid, root.gid));
        let inode = Inode { uid, gid, links: 1, ..Inode::new(kind, mode, self.now) };
        Ok(if kind == Kind::Directory { Inode { links: 2, parent: ROOT_INODE, ..inode } } else { inode })
    }

    /// Removes one name of an inode.
    pub(super) fn detach(&self, id: Object, link: &Link) -> Result<()> {
        let listed = records::entry(&self.view()?, link)?
            .map(|entry| Key::List { directory: link.parent, cookie: entry.cookie });
        self.set_link(link, listed.into_iter().chain([link.back_reference(id)]), None)?;
        // Without this, the next round would find the directory's count too high and report an entry as lost.
        let directory = records::inode(&self.view()?, link.parent)?;
        directory.map_or(Ok(()), |directory| {
            self.store(link.parent, &Inode { size: directory.size.saturating_sub(1), ..directory })
        })
    }

    /// Gives an inode a name in a directory: `name`, or `name.N` if that is taken.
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
        drop(view);
        let id = change(self.engine, |transaction| {
            let key = GlobalKey::InodeLease.encode();
            let number = decode_number(&transaction.get(Version::GLOBAL, &key)?.unwrap_or_default())?;
            transaction.put(Version::GLOBAL, &key, &encode_number(number.saturating_add(1))).map(|()| Object(number))
        })?;
        self.store(id, &self.new_inode(Kind::Directory, 0o700)?)?;
        self.attach(ROOT_INODE, LOST_AND_FOUND, id, Kind::Directory).map(|_| id)
    }
}
