//! Reading the records of a version through an engine [`View`].

use stratafs_engine::{Object, View};

use super::records::{Inode, Key, NameEntry, Prefix, XATTR_CHUNK_BYTES};
use crate::{Error, Kind, MAX_NAME_BYTES, Result};

/// A name in a directory.
#[derive(Clone, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Link {
    pub parent: Object,
    pub name: Vec<u8>,
}

/// The name and value of each extended attribute, by name.
pub(crate) type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

/// A view, as the tree of files that it holds.
pub(crate) trait Tree {
    fn view(&self) -> &View;

    /// An inode, even an orphan.
    fn find_inode(&self, inode: Object) -> Result<Option<Inode>> {
        Ok(self.view().get(&Key::Inode(inode).encode())?.map(|bytes| Inode::decode(&bytes)).transpose()?)
    }

    /// An inode that a caller named, and that may have gone since.
    fn inode(&self, inode: Object) -> Result<Inode> {
        self.find_inode(inode)?.ok_or_else(Error::file_gone)
    }

    /// An inode that has a name.
    fn linked_inode(&self, inode: Object) -> Result<Option<Inode>> {
        Ok(self.find_inode(inode)?.filter(|inode| inode.links > 0))
    }

    fn entry(&self, directory: Object, name: &[u8]) -> Result<Option<NameEntry>> {
        let value = self.view().get(&Key::Name { directory, name }.encode())?;
        Ok(value.map(|bytes| NameEntry::decode(&bytes)).transpose()?)
    }

    fn target(&self, inode: Object) -> Result<Vec<u8>> {
        let target = self.view().get(&Key::Target(inode).encode())?;
        target.ok_or_else(|| Error::inconsistent(format_args!("symlink {} has no target", inode.0)))
    }

    /// The entry at a path of names below a directory. Symlinks are not followed.
    fn descend(&self, mut directory: Object, path: &[u8]) -> Result<Option<NameEntry>> {
        let mut found = None;
        for name in path.split(|&byte| byte == b'/') {
            found = if name.len() <= MAX_NAME_BYTES { self.entry(directory, name)? } else { None };
            let Some(entry) = found else { break };
            directory = entry.inode;
        }
        Ok(found)
    }

    /// The first `length` bytes, or as many as there are, of the regular file at a path below a directory.
    fn read_start(&self, directory: Object, path: &[u8], length: usize) -> Result<Option<Vec<u8>>> {
        let Some(file) = self.descend(directory, path)?.filter(|entry| entry.kind == Kind::File) else {
            return Ok(None);
        };
        let length = self.inode(file.inode)?.size.min(length as u64) as usize;
        Ok(Some(self.view().read(file.inode, 0, length)?.to_vec()))
    }

    /// Every entry of a directory, by name.
    fn children(&self, directory: Object) -> Result<Vec<(Vec<u8>, NameEntry)>> {
        let mut entries = Vec::new();
        self.scan(Prefix::Names(directory), |key, value| {
            if let Key::Name { name, .. } = key {
                entries.push((name.to_vec(), NameEntry::decode(value)?));
            }
            Ok(())
        })?;
        Ok(entries)
    }

    /// Calls `visit` with every key that has a prefix, and its value.
    fn scan(&self, prefix: Prefix, mut visit: impl FnMut(Key<'_>, &[u8]) -> Result<()>) -> Result<()> {
        let mut cursor = self.view().prefix(&prefix.encode());
        while let Some((key, value)) = cursor.next()? {
            visit(Key::decode(key)?, value)?;
        }
        Ok(())
    }

    /// The links to an inode, in order.
    fn links(&self, inode: Object) -> Result<Vec<Link>> {
        let mut links = Vec::new();
        self.scan(Prefix::Links(inode), |key, _| {
            if let Key::Link { parent, name, .. } = key {
                links.push(Link { parent, name: name.to_vec() });
            }
            Ok(())
        })?;
        Ok(links)
    }

    fn xattrs(&self, id: Object, inode: &Inode) -> Result<Xattrs> {
        let mut xattrs = Xattrs::new();
        if inode.xattr_bytes > 0 {
            self.scan(Prefix::Xattrs(id), |key, bytes| {
                match (key, xattrs.last_mut()) {
                    (Key::Xattr { name, chunk: 0, .. }, _) => xattrs.push((name.to_vec(), bytes.to_vec())),
                    (_, Some((_, value))) => value.extend_from_slice(bytes),
                    (_, None) => {}
                }
                Ok(())
            })?;
        }
        Ok(xattrs)
    }
}

impl Tree for View {
    fn view(&self) -> &View {
        self
    }
}

/// Joins the chunks of an extended attribute, which `get` finds.
pub(crate) fn read_xattr(
    inode: Object,
    name: &[u8],
    mut get: impl FnMut(&[u8]) -> stratafs_engine::Result<Option<Vec<u8>>>,
) -> Result<Option<Vec<u8>>> {
    let mut value = Vec::new();
    for chunk in 0..=u8::MAX {
        match get(&Key::Xattr { inode, name, chunk }.encode())? {
            Some(bytes) if bytes.len() == XATTR_CHUNK_BYTES => value.extend(bytes),
            Some(bytes) => return Ok(Some([value, bytes].concat())),
            None if chunk == 0 => return Ok(None),
            None => break,
        }
    }
    Err(Error::inconsistent(format_args!("an extended attribute of inode {} is cut short", inode.0)))
}
