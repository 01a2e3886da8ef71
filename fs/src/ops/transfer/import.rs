//! Adds a tree to a branch, atomically.
//!
//! The items come from another process, which may be slow or stopped. So they are stored in a hidden version while no
//! lock is held, and only then does the branch get the tree.

use std::io::{self, BufReader, Read};

use stratafs_engine::{Version, View};

use super::fill::Filler;
use super::item::{Item, PIECE_BYTES};
use crate::ops::restore::request::{Graft, RestoreOptions, about};
use crate::ops::restore::run::graft_all;
use crate::ops::switch::{self, Built, Draft, Observer};
use crate::posix::create::{self, check_new_name};
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::edit::{Edit, METADATA};
use crate::volume::hidden::Hidden;
use crate::volume::tree::{Link, Tree};
use crate::volume::walk::{names_in, resolve};
use crate::{Caller, Error, ErrorKind, Escaped, Handle, Kind, Result};

const STAGED_NAME: &[u8] = b"tree";

/// The caller syncs.
pub(crate) fn import(
    volume: &Volume,
    branch: Handle,
    path: &[u8],
    input: &mut dyn Read,
    observer: &dyn Observer,
) -> Result<()> {
    let to: Vec<_> = names_in(path).collect();
    free_place(&volume.open_branch(branch)?.view(&volume.engine)?, &to)?;
    let stage = Hidden::leaf(volume, None)?;
    let mut edit = Edit::new(volume, volume.begin(METADATA)?, stage.version, None);
    create::make_root(&mut edit, Caller::default())?;
    edit.commit()?;
    store(volume, stage.version, Link { parent: ROOT_INODE, name: STAGED_NAME.to_vec() }, input)?;

    let graft = [Graft { from: vec![STAGED_NAME], to }];
    let build = |draft: Draft| {
        free_place(&volume.engine.view(draft.before)?, &graft[0].to)?;
        graft_all(volume, stage.version, draft, &graft, &RestoreOptions { keep_times: true }, &|_| true)?;
        Ok(Built::new((), true))
    };
    switch::rebuild_branch(volume, branch, observer, build)
}

/// The link that a new file at a path would be.
fn free_place(view: &View, path: &[&[u8]]) -> Result<Link> {
    let taken = || Error::new(libc::EEXIST, "already exists; give a new path");
    let [above @ .., name] = path else { return Err(taken()) };
    let parent =
        resolve(view, above.iter().copied())?.ok_or_else(|| about(above, libc::ENOENT, "no such directory"))?;
    if parent.kind != Kind::Directory {
        return Err(about(above, libc::ENOTDIR, "not a directory"));
    }
    check_new_name(parent.inode, name)?;
    match view.entry(parent.inode, name)? {
        Some(_) => Err(taken()),
        None => Ok(Link { parent: parent.inode, name: name.to_vec() }),
    }
}

fn store(volume: &Volume, version: Version, place: Link, input: &mut dyn Read) -> Result<()> {
    let filler = Filler::new(volume, version, Some(place));
    let mut reader = Reader { input: BufReader::with_capacity(PIECE_BYTES as usize, input), filler };
    while let Some(item) = Item::read_from(&mut reader)? {
        reader.filler.take(item).map_err(|error| match reader.filler.current_path() {
            path if error.kind() == ErrorKind::Refused && !path.is_empty() => error.context(Escaped(&path)),
            _ => error,
        })?;
    }
    reader.filler.finish()
}

/// Commits before it waits for input, since an open transaction keeps freed space from reuse.
struct Reader<'a, R> {
    input: BufReader<R>,
    filler: Filler<'a>,
}

impl<R: Read> Read for Reader<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.input.buffer().is_empty() {
            self.filler.commit()?;
        }
        self.input.read(buffer)
    }
}
