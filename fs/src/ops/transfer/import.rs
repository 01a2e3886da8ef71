//! Adds a tree to a branch, atomically.
//!
//! The items come from another process, which may be slow or stopped, and they come only once. So they are stored in a
//! draft of the branch while no lock is held. Usually the branch can then switch to that draft. If it cannot, as after
//! a snapshot in the meantime, the tree is restored from that draft into a newer one.

use std::io::{self, BufReader, Read};

use stratafs_engine::{Version, View};

use super::fill::Filler;
use super::item::{Item, PIECE_BYTES};
use crate::ops::restore::request::{Graft, RestoreOptions, about};
use crate::ops::restore::run::{graft_all, rebuild_by_grafts};
use crate::ops::switch::{self, Built, Draft, Observer};
use crate::posix::create::check_new_name;
use crate::volume::Volume;
use crate::volume::tree::{Link, Tree};
use crate::volume::walk::{names_in, resolve};
use crate::{Error, ErrorKind, Escaped, Handle, Kind, Result};

/// The caller syncs.
pub(crate) fn import(
    volume: &Volume,
    branch: Handle,
    path: &[u8],
    input: &mut dyn Read,
    observer: &dyn Observer,
) -> Result<()> {
    let (open, graft) = (volume.open_branch(branch)?, Graft { from: Vec::new(), to: names_in(path).collect() });
    let room_bytes = open.lock()?.quota_room(&volume.engine)?;
    let (top, unused) = switch::build_once(volume, &open, observer, |draft| {
        let place = free_place(&volume.engine.view(draft.before)?, &graft.to)?;
        store(volume, draft.result, place.clone(), room_bytes, input)?;
        volume.engine.view(draft.result)?.entry(place.parent, &place.name)?.ok_or_else(Error::file_gone)
    })?;
    let Some(stage) = unused else { return Ok(()) };
    let build = |draft: Draft| {
        free_place(&volume.engine.view(draft.before)?, &graft.to)?;
        graft_all(volume, stage.version, draft, &[(&graft, top)], &RestoreOptions { keep_times: true }, &|_| true)?;
        Ok(Built::new((), true))
    };
    rebuild_by_grafts(volume, branch, observer, &build)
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

/// Gives up once the data passes `room_bytes`, so that a branch cannot fill the image despite its quota.
fn store(volume: &Volume, version: Version, place: Link, room_bytes: Option<u64>, input: &mut dyn Read) -> Result<()> {
    let filler = Filler::new(volume, version, Some(place));
    let mut reader = Reader { input: BufReader::with_capacity(PIECE_BYTES as usize, input), filler };
    while let Some(item) = Item::read_from(&mut reader)? {
        reader.filler.take(item).map_err(|error| match reader.filler.current_path() {
            path if error.kind() == ErrorKind::Refused && !path.is_empty() => error.context(Escaped(&path)),
            _ => error,
        })?;
        if let Some(room_bytes) = room_bytes
            && volume.engine.unshared_bytes(version)?.0 > room_bytes
        {
            return Err(Error::over_quota());
        }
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
