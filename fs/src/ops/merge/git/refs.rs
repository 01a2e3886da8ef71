//! Reading the refs of a git repository: loose, packed, and the HEAD of each work tree.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use stratafs_engine::{Object, View};

use crate::name::check_name;
use crate::ops::diff::file::File;
use crate::ops::merge::text;
use crate::volume::tree::Tree;
use crate::{Kind, Result};

/// The largest `packed-refs` or reflog that is read.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// An object's name, in hexadecimal.
pub(super) type Oid = Vec<u8>;

/// Whether a word names an object, by SHA-1 or by SHA-256. All zeros stand for no object.
pub(super) fn is_oid(word: &[u8]) -> bool {
    matches!(word.len(), 40 | 64) && word.iter().all(u8::is_ascii_hexdigit) && word.iter().any(|&digit| digit != b'0')
}

/// A repository in one version.
#[derive(Clone, Copy)]
pub(super) struct GitDirectory<'a> {
    pub(super) view: &'a View,
    pub(super) id: Object,
}

#[derive(Default)]
pub(super) struct Refs {
    /// By name, such as `refs/heads/main`. A detached HEAD is there too, as `HEAD` or `worktrees/NAME/HEAD`.
    pub(super) tips: BTreeMap<Vec<u8>, Oid>,
    /// The branches that a work tree is on.
    pub(super) checked_out: BTreeSet<Vec<u8>>,
}

impl GitDirectory<'_> {
    /// The bytes of a file, which are empty if it is not there. `None` if it is too large, or its data has been freed.
    pub(super) fn read(&self, path: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some(entry) = self.view.descend(self.id, path)?.filter(|entry| entry.kind == Kind::File) else {
            return Ok(Some(Vec::new()));
        };
        let file = File { view: self.view, id: entry.inode, inode: self.view.inode(entry.inode)? };
        if file.inode.size > MAX_FILE_BYTES { Ok(None) } else { text::read_if_kept(&file) }
    }

    /// The path and the inode of every regular file below a directory of the repository.
    pub(super) fn files_below(&self, top: &[u8]) -> Result<Vec<(Vec<u8>, Object)>> {
        let (mut files, mut seen) = (Vec::new(), HashSet::new());
        let mut pending = Vec::from_iter(self.view.descend(self.id, top)?.map(|entry| (top.to_vec(), entry)));
        while let Some((path, entry)) = pending.pop() {
            if entry.kind == Kind::File {
                files.push((path, entry.inode));
            } else if entry.kind == Kind::Directory && seen.insert(entry.inode) {
                let entries = self.view.children(entry.inode)?.into_iter();
                pending.extend(entries.map(|(name, entry)| ([&path[..], &name].join(&b'/'), entry)));
            }
        }
        Ok(files)
    }

    /// Whether a regular file is at a path, or could be made there.
    pub(super) fn can_hold_file(&self, path: &[u8]) -> Result<bool> {
        let (mut directory, mut names) = (self.id, path.split(|&byte| byte == b'/').peekable());
        if names.clone().any(|name| check_name(name).is_err()) {
            return Ok(false);
        }
        while let Some(name) = names.next()
            && let Some(entry) = self.view.entry(directory, name)?
        {
            if entry.kind != if names.peek().is_some() { Kind::Directory } else { Kind::File } {
                return Ok(false);
            }
            directory = entry.inode;
        }
        Ok(true)
    }

    /// `None` if a file that holds refs cannot be [read](Self::read).
    pub(super) fn refs(&self) -> Result<Option<Refs>> {
        let (Some(packed), mut refs) = (self.read(b"packed-refs")?, Refs::default()) else { return Ok(None) };
        for line in packed.split(|&byte| byte == b'\n') {
            if let [oid, name] = line.splitn(2, |&byte| byte == b' ').collect::<Vec<_>>()[..]
                && is_oid(oid)
                && name.starts_with(b"refs/")
            {
                refs.tips.insert(name.trim_ascii_end().to_vec(), oid.to_vec());
            }
        }
        let loose = self.files_below(b"refs")?.into_iter().filter(|(path, _)| !path.ends_with(b".lock"));
        let is_head = |path: &[u8]| path.ends_with(b"/HEAD") && path.iter().filter(|&&byte| byte == b'/').count() == 2;
        let heads = self.files_below(b"worktrees")?.into_iter().filter(|(path, _)| is_head(path));
        for name in loose.chain(heads).map(|(path, _)| path).chain([b"HEAD".to_vec()]) {
            let Some(value) = self.read(&name)? else { return Ok(None) };
            let value = value.trim_ascii();
            if is_oid(value) {
                refs.tips.insert(name, value.to_vec());
            } else if let (Some(branch), Some(work_tree)) = (value.strip_prefix(b"ref:"), name.strip_suffix(b"HEAD"))
                // A bare repository has a HEAD too, but no index.
                && self.view.descend(self.id, &[work_tree, b"index"].concat())?.is_some()
            {
                refs.checked_out.insert(branch.trim_ascii().to_vec());
            }
        }
        Ok(Some(refs))
    }
}
