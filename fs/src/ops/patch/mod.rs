//! The differences between two versions as a patch that `git apply` takes.
//!
//! git knows only the paths, the bytes and the executable bit of regular files and symlinks. So `changes` restates the
//! differences by path, `format` writes each, and this file reads the bytes between the two.
//!
//! Each file is read under views of its own, which are dropped before any output is written, since its reader may be a
//! pager and a view keeps freed space from reuse. So a branch that changes meanwhile is not shown at one moment.

mod changes;
mod format;

use std::io::Write;

use changes::{Change, Side};
use format::{Blob, Contents, Lines};

use crate::ops::diff::file::{File, Scope};
use crate::volume::Volume;
use crate::volume::tree::Tree;
use crate::{Escaped, Handle, Kind, Result};

/// A larger file counts as binary, since both sides are compared in memory.
const MAX_TEXT_BYTES: u64 = 32 << 20;
/// A file is binary if it has a NUL in this many first bytes, as in git.
const SNIFFED_BYTES: u64 = 8000;

/// How much of a file a patch changes.
#[derive(Clone, Debug, PartialEq)]
pub struct PatchedFile {
    /// Its old path, if it was renamed.
    pub renamed_from: Option<Vec<u8>>,
    /// Its last path.
    pub path: Vec<u8>,
    /// The lines added and removed, unless it is binary.
    pub lines: Option<(u64, u64)>,
}

pub(crate) fn write_patch(volume: &Volume, versions: [Handle; 2], paths: &[&[u8]], out: &mut dyn Write) -> Result<()> {
    for_each_file(volume, versions, paths, |blobs, contents| Ok(format::write_file(out, blobs, contents)?))
}

pub(crate) fn count_lines(volume: &Volume, versions: [Handle; 2], paths: &[&[u8]]) -> Result<Vec<PatchedFile>> {
    let mut files = Vec::new();
    for_each_file(volume, versions, paths, |[old, new], contents| {
        let lines = match contents {
            Contents::Same => Some((0, 0)),
            Contents::Binary => None,
            Contents::Text(texts) => Some(Lines::compare(texts).counts()),
        };
        let path = new.or(old).map(|blob| blob.path.to_vec()).unwrap_or_default();
        let renamed_from = old.filter(|old| old.path != path).map(|old| old.path.to_vec());
        files.push(PatchedFile { renamed_from, path, lines });
        Ok(())
    })?;
    Ok(files)
}

/// Shows `visit` each file that git would call changed.
fn for_each_file(
    volume: &Volume,
    versions: [Handle; 2],
    paths: &[&[u8]],
    mut visit: impl FnMut([Option<&Blob>; 2], &Contents) -> Result<()>,
) -> Result<()> {
    for change in changes::between(volume, versions, paths)? {
        let ([old, new], contents) =
            read(volume, versions, &change).map_err(|error| error.context(Escaped(change.path())))?;
        if old != new || !matches!(contents, Contents::Same) {
            visit([old.as_ref(), new.as_ref()], &contents)?;
        }
    }
    Ok(())
}

/// A file that has been deleted from a branch since the change was found counts as absent.
fn read<'a>(volume: &Volume, versions: [Handle; 2], change: &'a Change) -> Result<([Option<Blob<'a>>; 2], Contents)> {
    let views = [volume.view(versions[0])?, volume.view(versions[1])?];
    let find = |side: usize| change.0[side].as_ref().map_or(Ok(None), |it| File::find(&views[side], it.entry.inode));
    let files = [find(0)?, find(1)?];
    let blob = |side: usize| {
        let (file, Side { path, .. }) = files[side].as_ref().zip(change.0[side].as_ref())?;
        let permissions = if file.inode.mode & 0o100 == 0 { 0o644 } else { 0o755 };
        let mode = if file.inode.kind == Kind::Symlink { libc::S_IFLNK } else { libc::S_IFREG | permissions };
        Some(Blob { path, mode })
    };
    let contents = match &files {
        [None, None] => Contents::Same,
        [Some(old), Some(new)] if old.has_contents_of(new, &Scope::Everywhere, true)? => Contents::Same,
        [old, new] => match text(old.as_ref())?.zip(text(new.as_ref())?) {
            Some(texts) => Contents::Text(texts.into()),
            None => Contents::Binary,
        },
    };
    Ok(([blob(0), blob(1)], contents))
}

/// The bytes of a file or the target of a symlink, unless they are binary.
fn text(file: Option<&File<'_>>) -> Result<Option<Vec<u8>>> {
    let Some(File { view, id, inode }) = file else { return Ok(Some(Vec::new())) };
    if inode.kind == Kind::Symlink {
        return view.target(*id).map(Some);
    }
    if inode.size > MAX_TEXT_BYTES || view.read(*id, 0, inode.size.min(SNIFFED_BYTES) as usize)?.contains(&0) {
        return Ok(None);
    }
    Ok(Some(view.read(*id, 0, inode.size as usize)?.to_vec()))
}
