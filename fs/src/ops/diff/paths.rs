//! From an inode to its paths, by back-references.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use stratafs_engine::{Object, View};

use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::tree::{Link, Tree};
use crate::{Error, NodeId, Result};

/// Finds paths in one version, and remembers the directories on the way.
pub(crate) struct Paths<'a> {
    view: &'a View,
    directories: HashMap<Object, Link>,
}

impl<'a> Paths<'a> {
    pub(crate) fn new(view: &'a View) -> Self {
        Self { view, directories: HashMap::new() }
    }

    /// The path of a link, from the version's root.
    pub(crate) fn of(&mut self, link: &Link) -> Result<Vec<u8>> {
        let mut reversed: Vec<u8> = link.name.iter().rev().copied().collect();
        let (mut directory, mut depth) = (link.parent, 0);
        while directory != ROOT_INODE {
            let astray = || Error::inconsistent(format_args!("directory {} is not under the root", directory.0));
            if depth > self.directories.len() {
                return Err(astray());
            }
            let link = match self.directories.entry(directory) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(unknown) => unknown.insert(self.view.links(directory)?.pop().ok_or_else(astray)?),
            };
            reversed.push(b'/');
            reversed.extend(link.name.iter().rev());
            (directory, depth) = (link.parent, depth + 1);
        }
        reversed.reverse();
        Ok(reversed)
    }

    /// Every path of an inode, in order. The root's is `.`.
    pub(crate) fn all(&mut self, id: Object) -> Result<Vec<Vec<u8>>> {
        if id == ROOT_INODE {
            return Ok(vec![b".".to_vec()]);
        }
        let mut paths = self.view.links(id)?.iter().map(|link| self.of(link)).collect::<Result<Vec<_>>>()?;
        paths.sort();
        Ok(paths)
    }
}

pub(crate) fn of_node(volume: &Volume, node: NodeId) -> Result<Vec<Vec<u8>>> {
    Paths::new(&volume.view(node.handle())?).all(node.object())
}
