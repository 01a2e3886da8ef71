//! Values that each directory derives from its parent's, such as whether it lies inside a cache.

use std::collections::{HashMap, HashSet};

use stratafs_engine::{Object, View};

use crate::types::ROOT_INODE;
use crate::volume::tree::{Link, Tree};
use crate::{Error, Result};

/// The value of each directory of one version that has been asked about, and of those above it.
pub(crate) struct Inherited<T>(HashMap<Object, T>);

impl<T> Default for Inherited<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T: Clone> Inherited<T> {
    /// The value of a directory. `derive` is called for each directory on the way down that has none yet, with its link
    /// and its parent's value, or with `None` for the root. This does not recurse, since a tree may be of any depth.
    pub(crate) fn of(
        &mut self,
        view: &View,
        mut directory: Object,
        mut derive: impl FnMut(Object, Option<(&Link, &T)>) -> Result<T>,
    ) -> Result<T> {
        let (mut below, mut seen) = (Vec::new(), HashSet::new());
        let mut value = loop {
            if let Some(known) = self.0.get(&directory) {
                break known.clone();
            }
            if directory == ROOT_INODE {
                break self.0.entry(directory).or_insert(derive(directory, None)?).clone();
            }
            let link = view.links(directory)?.pop().filter(|_| seen.insert(directory));
            let astray = || Error::inconsistent(format_args!("directory {} is not under the root", directory.0));
            let link = link.ok_or_else(astray)?;
            below.push((std::mem::replace(&mut directory, link.parent), link));
        };
        for (directory, link) in below.into_iter().rev() {
            value = derive(directory, Some((&link, &value)))?;
            self.0.insert(directory, value.clone());
        }
        Ok(value)
    }
}
