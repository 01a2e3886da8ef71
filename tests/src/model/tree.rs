//! The files and directories of one version in the reference model.

use std::collections::BTreeMap;
use std::sync::Arc;

use imbl::OrdMap;
use stratafs_fs::{Kind, Timestamp};

use super::{Contents, Name};

/// The inode number of every root directory.
pub const ROOT: u64 = 1;

/// Everything that can be seen of an inode.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
pub struct Node {
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    /// Zero for an orphan: unlinked, and not yet forgotten.
    pub links: u32,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub btime: Timestamp,
    /// The data of a file, or the target of a symlink.
    pub contents: Contents,
    pub xattrs: BTreeMap<Name, Contents>,
    pub entries: BTreeMap<Name, u64>,
}

impl Node {
    /// An empty node without a name, whose user and group are both `owner`.
    pub fn new(kind: Kind, mode: u16, owner: u32, now: Timestamp) -> Self {
        let (contents, xattrs, entries) = Default::default();
        let [atime, mtime, ctime, btime] = [now; 4];
        let (uid, gid) = (owner, owner);
        Self { kind, mode, uid, gid, rdev: 0, links: 0, atime, mtime, ctime, btime, contents, xattrs, entries }
    }

    /// Whether it is a directory.
    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// Whether a user would call it changed. Links, entries and the times that follow from them do not count.
    pub fn differs_from(&self, other: &Self) -> bool {
        (self.mode, self.uid, self.gid, &self.xattrs) != (other.mode, other.uid, other.gid, &other.xattrs)
            || !self.is_directory()
                && (self.atime, self.mtime, &self.contents) != (other.atime, other.mtime, &other.contents)
    }

    pub(super) fn modified(&mut self, now: Timestamp) {
        (self.mtime, self.ctime) = (now, now);
    }
}

/// One name of an inode.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
#[allow(missing_docs)]
pub struct Link {
    pub path: Vec<u8>,
    pub directory: u64,
    pub name: Name,
    pub inode: u64,
}

/// The nodes of a version, by inode number. It is cloned in constant time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tree(pub OrdMap<u64, Arc<Node>>);

impl Tree {
    /// A node, if it exists.
    pub fn get(&self, inode: u64) -> Option<&Node> {
        self.0.get(&inode).map(|node| &**node)
    }

    /// A node that exists, for changing.
    pub fn edit(&mut self, inode: u64) -> &mut Node {
        Arc::make_mut(&mut self.0[&inode])
    }

    /// The inode that a directory has under a name.
    pub fn entry(&self, directory: u64, name: &Name) -> Option<u64> {
        self.get(directory)?.entries.get(name).copied()
    }

    /// The nodes that have no name.
    pub fn orphans(&self) -> impl Iterator<Item = u64> {
        self.0.iter().filter(|(_, node)| node.links == 0).map(|(&inode, _)| inode)
    }

    /// What a snapshot holds, or a restart leaves.
    pub fn without_orphans(&self) -> Self {
        self.orphans().fold(self.clone(), |tree, inode| Self(tree.0.without(&inode)))
    }

    /// Whether `inode` is `directory` or lies below it.
    pub fn encloses(&self, directory: u64, inode: u64) -> bool {
        directory == inode || self.0[&directory].entries.values().any(|&child| self.encloses(child, inode))
    }

    /// Every name in the tree, sorted by path.
    pub fn links(&self) -> Vec<Link> {
        let (mut links, mut directories) = (Vec::new(), vec![(ROOT, Vec::new())]);
        while let Some((directory, prefix)) = directories.pop() {
            for (name, &inode) in &self.0[&directory].entries {
                let path = [&prefix[..], &name.0].concat();
                directories.push((inode, [&path[..], b"/"].concat()));
                links.push(Link { path, directory, name: name.clone(), inode });
            }
        }
        links.sort();
        links
    }

    /// The same tree, with its inodes numbered in the order of their paths.
    pub fn renumbered(&self) -> Self {
        let mut numbers = BTreeMap::from([(ROOT, ROOT)]);
        for link in self.links() {
            let next = ROOT + numbers.len() as u64;
            numbers.entry(link.inode).or_insert(next);
        }
        let renumber = |(inode, &number): (&u64, &u64)| {
            let mut node = Node::clone(&self.0[inode]);
            node.entries.values_mut().for_each(|child| *child = numbers[child]);
            (number, Arc::new(node))
        };
        Self(numbers.iter().map(renumber).collect())
    }

    /// Says how `self`, which was found, differs from `expected`.
    pub fn mismatch(&self, expected: &Self) -> Option<String> {
        let mut inodes = self.0.keys().chain(expected.0.keys());
        let &inode = inodes.find(|&&inode| self.get(inode) != expected.get(inode))?;
        let (found, expected) = (self.get(inode), expected.get(inode));
        let offset = found.zip(expected).and_then(|(a, b)| a.contents.first_difference(&b.contents));
        let data = offset.map(|offset| format!(" in the page at byte {offset}")).unwrap_or_default();
        Some(format!("inode {inode} differs{data}\n   found    {found:?}\n   expected {expected:?}"))
    }

    pub(super) fn attach(&mut self, directory: u64, name: &Name, inode: u64, now: Timestamp) {
        let node = self.edit(inode);
        let is_directory = node.is_directory();
        node.links += if is_directory { 2 } else { 1 };
        node.ctime = now;
        let directory = self.edit(directory);
        directory.entries.insert(name.clone(), inode);
        directory.links += u32::from(is_directory);
        directory.modified(now);
    }

    pub(super) fn detach(&mut self, directory: u64, name: &Name, now: Timestamp) -> Option<u64> {
        let inode = self.edit(directory).entries.remove(name)?;
        let node = self.edit(inode);
        let is_directory = node.is_directory();
        node.links -= if is_directory { 2 } else { 1 };
        node.ctime = now;
        let directory = self.edit(directory);
        directory.links -= u32::from(is_directory);
        directory.modified(now);
        Some(inode)
    }
}
