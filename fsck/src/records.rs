//! Reads filesystem records that may be unreadable or malformed. Both count as absent.

use std::collections::HashSet;
use std::fmt;

use stratafs_engine::{Cursor, Error, Object, Result, View};
use stratafs_fs::Escaped;
use stratafs_fs::records::{Inode, Key, NameEntry, Prefix, ROOT_INODE};

/// A name in a directory.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Link {
    pub(crate) parent: Object,
    pub(crate) name: Vec<u8>,
}

impl Link {
    pub(crate) fn name_key(&self) -> Key<'_> {
        Key::Name { directory: self.parent, name: &self.name }
    }

    pub(crate) fn back_reference(&self, inode: Object) -> Key<'_> {
        Key::Link { inode, parent: self.parent, name: &self.name }
    }
}

/// The inode that a record belongs to. Directory entries have no owner, since the change log tracks them
/// through the back-references of their inodes.
pub(crate) fn owner(key: Key<'_>) -> Option<Object> {
    match key {
        Key::Inode(inode) | Key::Link { inode, .. } | Key::Xattr { inode, .. } | Key::Target(inode) => Some(inode),
        _ => None,
    }
}

pub(crate) fn object_of_key(key: &[u8]) -> Option<Object> {
    owner(Key::decode(key).ok()?)
}

pub(crate) fn get(view: &View, key: &[u8]) -> Result<Option<Vec<u8>>> {
    view.get(key).or_else(|error| if matches!(error, Error::Damaged(_)) { Ok(None) } else { Err(error) })
}

pub(crate) fn inode(view: &View, inode: Object) -> Result<Option<Inode>> {
    Ok(get(view, &Key::Inode(inode).encode())?.and_then(|bytes| Inode::decode(&bytes).ok()))
}

pub(crate) fn entry(view: &View, link: &Link) -> Result<Option<NameEntry>> {
    Ok(get(view, &link.name_key().encode())?.and_then(|bytes| NameEntry::decode(&bytes).ok()))
}

/// Calls `visit` with every entry that can be read.
pub(crate) fn scan(mut cursor: Cursor<'_>, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
    loop {
        match cursor.next() {
            Ok(Some((key, value))) => visit(key, value)?,
            Ok(None) => return Ok(()),
            Err(Error::Damaged(_)) => {}
            Err(error) => return Err(error),
        }
    }
}

/// Every record of one inode.
pub(crate) fn of_inode(view: &View, inode: Object) -> Cursor<'_> {
    view.range(&Key::Inode(inode).encode(), &Key::Inode(Object(inode.0.saturating_add(1))).encode())
}

/// The entries of a directory, in the order of listing.
pub(crate) fn listing(view: &View, directory: Object) -> Cursor<'_> {
    let start = |directory| Key::List { directory, cookie: 0 }.encode();
    view.range(&start(directory), &start(Object(directory.0.saturating_add(1))))
}

fn first_link(view: &View, inode: Object) -> Option<Link> {
    match Key::decode(view.prefix(&Prefix::Links(inode).encode()).next().ok()??.0).ok()? {
        Key::Link { parent, name, .. } => Some(Link { parent, name: name.to_vec() }),
        _ => None,
    }
}

/// Displays one path of an inode. If the back-references do not lead to the root, the path starts with `<inode N>`.
pub(crate) struct PathOf<'a>(pub(crate) &'a View, pub(crate) Object);

impl fmt::Display for PathOf<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(view, mut inode) = *self;
        let (mut names, mut seen) = (Vec::new(), HashSet::new());
        while inode != ROOT_INODE {
            let Some(link) = first_link(view, inode).filter(|_| seen.insert(inode)) else {
                names.push(format!("<inode {}>", inode.0).into_bytes());
                break;
            };
            names.push(link.name);
            inode = link.parent;
        }
        names.reverse();
        if names.is_empty() { f.write_str(".") } else { Escaped(&names.join(&b'/')).fmt(f) }
    }
}

/// The path of a link. The inode that it names need not exist.
pub(crate) fn path_of_link(view: &View, Link { parent, name }: &Link) -> String {
    if *parent == ROOT_INODE {
        Escaped(name).to_string()
    } else {
        format!("{}/{}", PathOf(view, *parent), Escaped(name))
    }
}
