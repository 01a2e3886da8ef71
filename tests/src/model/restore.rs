//! An oracle for `restore` and `import`, which compares whole trees by path and leaves inode numbers open.

use std::collections::BTreeMap;

use libc::{EEXIST, ENOENT, ENOTDIR};
use stratafs_fs::{Escaped, Kind, Timestamp};

use super::{Name, Node, ROOT, Tree};

/// A path in the source, and the path in the branch that is to become like it. The root's path is empty.
pub type Graft = (Name, Name);

/// The inode at each path.
fn paths(tree: &Tree) -> BTreeMap<Vec<u8>, u64> {
    tree.links().into_iter().map(|link| (link.path, link.inode)).chain([(Vec::new(), ROOT)]).collect()
}

/// The rest of `path` after `directory`, starting with a slash unless it is empty.
fn beneath(path: &[u8], directory: &[u8]) -> Option<Vec<u8>> {
    if directory.is_empty() && !path.is_empty() {
        return Some([b"/", path].concat());
    }
    path.strip_prefix(directory).filter(|rest| matches!(rest, [] | [b'/', ..])).map(<[u8]>::to_vec)
}

/// The directories above a path, but for the root.
fn parents(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..path.len()).filter(|&end| path[end] == b'/').map(|end| &path[..end])
}

/// The errors that keep a file from being put at `path`. With `makes_parents`, missing directories are none.
fn placing_refusals(tree: &Tree, path: &[u8], makes_parents: bool) -> Vec<i32> {
    let inodes = paths(tree);
    let of_parent = |parent| match inodes.get(parent) {
        Some(inode) => (!tree.0[inode].is_directory()).then_some(ENOTDIR),
        None => (!makes_parents).then_some(ENOENT),
    };
    let mut errors: Vec<_> = parents(path).filter_map(of_parent).collect();
    let top = path.split(|&byte| byte == b'/').next().unwrap_or_default();
    errors.extend(matches!(top, b".snapshots" | b".branches").then_some(EEXIST));
    errors
}

/// The errors that a restore may give.
pub fn restore_refusals(source: &Tree, branch: &Tree, grafts: &[Graft]) -> Vec<i32> {
    let is_covered = |path: &Name| grafts.iter().any(|(_, to)| to != path && beneath(&path.0, &to.0).is_some());
    let of_graft = |(from, to): &Graft| {
        let missing = (!paths(source).contains_key(&*from.0)).then_some(ENOENT);
        placing_refusals(branch, &to.0, from == to).into_iter().chain(missing)
    };
    grafts.iter().filter(|(_, to)| !is_covered(to)).flat_map(of_graft).collect()
}

/// The errors that an import may give.
pub fn import_refusals(branch: &Tree, path: &Name) -> Vec<i32> {
    let taken = paths(branch).contains_key(&*path.0).then_some(EEXIST);
    placing_refusals(branch, &path.0, false).into_iter().chain(taken).collect()
}

#[derive(Clone, Copy)]
struct Origin {
    /// It is part of a copy at a path that was free.
    is_new_copy: bool,
    /// It lies in a cache directory, the only kind of build output that the simulator makes.
    is_output: bool,
}

/// A restore that has been carried out.
#[allow(missing_docs)]
pub struct Restored<'a> {
    pub source: &'a Tree,
    pub before: &'a Tree,
    pub after: &'a Tree,
    pub grafts: &'a [Graft],
    pub keep_times: bool,
    pub now: Timestamp,
}

impl Restored<'_> {
    /// Says what is wrong with the result.
    pub fn fault(&self) -> Option<String> {
        let [source, before, after] = [self.source, self.before, self.after].map(paths);
        // For each restored path: the source's inode, and where it comes from.
        let mut wanted = BTreeMap::new();
        for (from, to) in self.grafts {
            let is_new_copy = from != to && !before.contains_key(&*to.0);
            for (path, &inode) in &source {
                let Some(rest) = beneath(path, &from.0) else { continue };
                let is_output = parents(path).any(|parent| parent.ends_with(b"__pycache__"));
                let path = [&to.0[..], &rest].concat();
                wanted.insert(
                    path.strip_prefix(b"/").unwrap_or(&path).to_vec(),
                    (inode, Origin { is_new_copy, is_output }),
                );
            }
        }
        let is_restored = |path: &[u8]| self.grafts.iter().any(|(_, to)| beneath(path, &to.0).is_some());
        let is_parent = |path: &[u8]| self.grafts.iter().any(|(_, to)| parents(&to.0).any(|parent| parent == path));
        let mut partners = [BTreeMap::new(), BTreeMap::new()];
        let mut fault_at = |path: &Vec<u8>| {
            let (old, new) = (before.get(path), after.get(path));
            let Some(&(original, origin)) = wanted.get(path) else {
                return match (old, new) {
                    (_, new) if is_restored(path) => new.map(|_| "is left over"),
                    (None, Some(new)) if is_parent(path) && self.after.0[new].is_directory() => None,
                    (Some(old), Some(new)) if old == new && !self.before.0[old].differs_from(&self.after.0[new]) => {
                        None
                    }
                    _ => Some("changed, though it was not restored"),
                };
            };
            let Some(&new) = new else { return Some("is missing") };
            let are_paired = *partners[0].entry(original).or_insert(new) == new
                && *partners[1].entry(new).or_insert(original) == original;
            if !are_paired {
                return Some("has other hard links than in the source");
            }
            let old = old.map(|old| &*self.before.0[old]);
            self.file_fault(&self.source.0[&original], old, &self.after.0[&new], origin)
        };
        let mut all = wanted.keys().chain(before.keys()).chain(after.keys());
        all.find_map(|path| Some(format!("\"{}\" {}", Escaped(path), fault_at(path)?)))
    }

    fn file_fault(&self, wanted: &Node, old: Option<&Node>, new: &Node, origin: Origin) -> Option<&'static str> {
        let has_bytes_of =
            |other: &Node| (other.kind, other.rdev, &other.contents) == (new.kind, new.rdev, &new.contents);
        if !has_bytes_of(wanted) || (Node { atime: new.atime, mtime: new.mtime, ..wanted.clone() }).differs_from(new) {
            return Some("is not as in the source");
        }
        // The names of one file may have had different bytes, and it has only one time.
        let is_right = match old.filter(|old| has_bytes_of(old)) {
            _ if self.keep_times => (new.mtime, new.atime) == (wanted.mtime, wanted.atime),
            _ if wanted.is_directory() || wanted.links > 1 => true,
            _ if origin.is_new_copy => new.mtime == wanted.mtime,
            Some(old) => new.mtime == old.mtime,
            None if origin.is_output && wanted.kind == Kind::File => new.mtime <= self.now,
            None => new.mtime > self.now && new.mtime.seconds <= self.now.seconds + 1,
        };
        (!is_right).then_some("has a wrong time")
    }
}
