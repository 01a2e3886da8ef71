//! Restates the differences between two versions as git sees them: by the paths of regular files and symlinks.
//!
//! 1. Every path that a difference names is a suspect, and so is every path beneath a renamed directory.
//! 2. A suspect that both versions have is a modification, whichever inodes it names. So files that swapped names are
//!    two modifications, and no part of a patch depends on another.
//! 3. An inode that lost one suspect path and gained another is a rename. The rest are deletions and additions.

use std::collections::{BTreeSet, HashMap};

use stratafs_engine::{Object, View};

use crate::ops::diff::list::Difference;
use crate::ops::diff::narrow::diff_within;
use crate::volume::Volume;
use crate::volume::records::NameEntry;
use crate::volume::walk::{is_within, names_in, resolve, visit_beneath};
use crate::{Handle, Kind, Result};

pub(super) struct Side {
    pub(super) path: Vec<u8>,
    pub(super) entry: NameEntry,
}

/// A file before and after, of one kind. It may turn out to be the same to git.
pub(super) struct Change(pub(super) [Option<Side>; 2]);

impl Change {
    pub(super) fn path(&self) -> &[u8] {
        self.0.iter().flatten().next_back().map_or(&[], |side| &side.path)
    }
}

/// The changes within `paths`, or all if there are none, in the order of their last paths.
pub(super) fn between(volume: &Volume, [old, new]: [Handle; 2], paths: &[&[u8]]) -> Result<Vec<Change>> {
    let differences = diff_within(volume, [old, new], paths)?;
    let views = [volume.view(old)?, volume.view(new)?];
    let mut changes = Vec::new();
    // The position of each deletion and of each addition, by inode.
    let mut unpaired: [HashMap<Object, Vec<usize>>; 2] = Default::default();
    for path in suspects(&views, differences)?.into_iter().filter(|path| is_wanted(path, paths)) {
        let side = |view| -> Result<_> {
            let entry = resolve(view, names_in(&path))?.filter(|it| matches!(it.kind, Kind::File | Kind::Symlink));
            Ok(entry.map(|entry| Side { path: path.clone(), entry }))
        };
        match [side(&views[0])?, side(&views[1])?] {
            [None, None] => {}
            [Some(old), Some(new)] if old.entry.kind != new.entry.kind => {
                changes.extend([Change([Some(old), None]), Change([None, Some(new)])]);
            }
            sides @ [Some(_), Some(_)] => changes.push(Change(sides)),
            sides => {
                let own = usize::from(sides[0].is_none());
                sides[own].iter().for_each(|it| unpaired[own].entry(it.entry.inode).or_default().push(changes.len()));
                changes.push(Change(sides));
            }
        }
    }
    let [deletions, additions] = unpaired;
    for (inode, deletions) in deletions {
        for (&deletion, &addition) in deletions.iter().zip(additions.get(&inode).into_iter().flatten()) {
            changes[addition].0[0] = changes[deletion].0[0].take();
        }
    }
    changes.retain(|change| change.0.iter().any(Option::is_some));
    Ok(changes)
}

fn suspects(views: &[View; 2], differences: Vec<Difference>) -> Result<BTreeSet<Vec<u8>>> {
    let mut suspects = BTreeSet::new();
    for difference in differences {
        match difference {
            Difference::Added(path) | Difference::Deleted(path) | Difference::Modified(path) => {
                suspects.insert(path);
            }
            Difference::Renamed { from, to } => {
                for (view, path) in views.iter().zip([from, to]) {
                    if let Some(directory) = resolve(view, names_in(&path))?.filter(|it| it.kind == Kind::Directory) {
                        visit_beneath(view, directory.inode, &path, |path, _| _ = suspects.insert(path))?;
                    }
                    suspects.insert(path);
                }
            }
        }
    }
    Ok(suspects)
}

/// git refuses a patch that touches a repository's own files, so those are left out unless they are asked for.
fn is_wanted(path: &[u8], paths: &[&[u8]]) -> bool {
    let is_in_git = |path: &[u8]| names_in(path).any(|name| name == b".git");
    let selects = |wanted: &&[u8]| is_within(path, wanted) && (is_in_git(wanted) || !is_in_git(path));
    if paths.is_empty() { !is_in_git(path) } else { paths.iter().any(selects) }
}
