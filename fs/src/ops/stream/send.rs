//! Writing a stream.
//!
//! First every name that has gone is unlinked, so that each name is free when its file is linked. Then each file that
//! differs from the base is described. The output is written only while no view is held, since it may block for long.

use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::ops::Range;

use stratafs_engine::{BLOCK_BYTES, Block, Object, View, WINDOW_BYTES, Window};

use super::frame::FrameWriter;
use super::origins::{Holder, Origins};
use super::record::{FileNumber, Name, Record, Span, Status};
use crate::ops::diff::candidates;
use crate::ops::diff::candidates::Candidates;
use crate::ops::diff::file::{File, Scope};
use crate::posix::extents::{BLOCK, WINDOW_BLOCKS, windows_of};
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::records::{Inode, Key, Prefix};
use crate::volume::tree::{Link, Tree};
use crate::{Error, Handle, Kind, Result};

/// How many windows are queued between writes of the output.
const STEP_WINDOWS: usize = 8;
/// How many inodes of a full stream are listed at a time.
const STEP_INODES: usize = 1024;
/// Equal bytes are left out of a write in stretches of at least this many.
const STRETCH_BYTES: usize = 16;
/// No inode has this number, so the object is empty in every version.
const NOTHING: Object = Object(0);

pub(crate) fn send(volume: &Volume, snapshot: Handle, base: Option<Handle>, out: &mut dyn Write) -> Result<()> {
    let named = |handle| volume.open_snapshot(handle).and_then(|_| volume.version(handle));
    let (own, other) = (named(snapshot)?, base.map(named).transpose()?);
    let mut frames = FrameWriter::start(out)?;
    let base_identity = other.as_ref().map(|base| (base.uuid, &base.name[..]));
    frames.push(&Record::Begin { uuid: own.uuid, created: own.created, name: &own.name, base: base_identity });
    let directories = HashMap::from([(ROOT_INODE, FileNumber::ROOT)]);
    let mut sender = Sender { volume, snapshot, base, frames, directories, numbered: 0, origins: Origins::default() };
    match base {
        Some(base) => {
            let candidates = candidates::between(volume, &volume.view(base)?, &volume.view(snapshot)?)?;
            sender.send_changes(&candidates)?;
        }
        None => sender.send_everything()?,
    }
    sender.frames.push(&Record::End);
    sender.frames.finish()
}

struct Views {
    new: View,
    base: Option<View>,
}

impl Views {
    fn old(&self, id: Object) -> Result<Option<File<'_>>> {
        self.base.as_ref().map_or(Ok(None), |base| File::find(base, id))
    }

    /// Shows `visit` the blocks that the receiver must change in each window, until it returns false.
    fn visit_changes(
        &self,
        new: &File<'_>,
        scope: &Scope,
        first_window: u64,
        mut visit: impl FnMut(Changed<'_>) -> Result<bool>,
    ) -> Result<bool> {
        let old = self.old(new.id)?.unwrap_or(File { id: NOTHING, ..*new });
        let size = new.inode.size;
        new.visit_windows(&old, scope, first_window..windows_of(&(0..size)).end, |index, window, before| {
            let data = |window: &Window| {
                (0..WINDOW_BLOCKS)
                    .fold(0, |bits, n| bits | u32::from(matches!(window.block(n), Block::Data { .. })) << n)
            };
            let inside =
                u32::MAX >> (WINDOW_BLOCKS as u64).saturating_sub((size - index * WINDOW_BYTES).div_ceil(BLOCK));
            let (has, had) = (data(window) & inside, data(before) & inside);
            let differing = if has & had == 0 { 0 } else { new.differing_blocks(&old, index, [window, before], true)? };
            visit(Changed { index, window, old, had, written: has & (differing | !had), punched: had & !has })
        })
    }
}

/// One window of a file. The numbers are sets of its blocks.
struct Changed<'a> {
    index: u64,
    window: &'a Window,
    old: File<'a>,
    had: u32,
    written: u32,
    punched: u32,
}

/// What the receiver must do to a block.
#[derive(Clone, Copy, PartialEq)]
enum Action {
    Keep,
    Punch,
    Write,
    /// The offset is the source's less the target's, so that blocks which follow each other in both have the same.
    Share(Holder, u64),
}

/// A file that is being described. It is given a number only when there is something to say of it.
struct Subject {
    id: Object,
    number: Option<FileNumber>,
}

struct Sender<'a> {
    volume: &'a Volume,
    snapshot: Handle,
    base: Option<Handle>,
    frames: FrameWriter<'a>,
    directories: HashMap<Object, FileNumber>,
    numbered: u64,
    origins: Origins,
}

impl Sender<'_> {
    /// Writes what is queued, and only then looks at the snapshots again.
    fn views(&mut self) -> Result<Views> {
        self.frames.drain()?;
        Ok(Views {
            new: self.volume.view(self.snapshot)?,
            base: self.base.map(|base| self.volume.view(base)).transpose()?,
        })
    }

    fn send_everything(&mut self) -> Result<()> {
        let mut next = ROOT_INODE;
        loop {
            let (views, mut ids) = (self.views()?, Vec::new());
            let mut keys = views.new.range(&Key::Inode(next).encode(), &[Prefix::Inodes.encode()[0] + 1]);
            while ids.len() < STEP_INODES
                && let Some((key, _)) = keys.next()?
            {
                if let Key::Inode(id) = Key::decode(key)? {
                    ids.push(id);
                }
            }
            drop(keys);
            drop(views);
            let Some(last) = ids.last() else { return Ok(()) };
            next = Object(last.0 + 1);
            ids.into_iter().try_for_each(|id| self.send_file(id, &Scope::Everywhere))?;
        }
    }

    fn send_changes(&mut self, candidates: &Candidates) -> Result<()> {
        let mut shared = HashSet::new();
        for (&id, scope) in candidates {
            let views = self.views()?;
            for link in links_only_in(views.base.as_ref(), Some(&views.new), id)? {
                let directory = self.number(&views, link.parent)?;
                self.frames.push(&Record::Unlink(Name { directory, name: &link.name }));
            }
            if let Some(file) = File::find(&views.new, id)?.filter(|file| file.inode.allocated_bytes > 0) {
                views.visit_changes(&file, scope, 0, |changed| {
                    shared.extend(self.shared_locations(&changed)?.into_iter().flatten());
                    Ok(true)
                })?;
            }
        }
        if let Some(base) = self.views()?.base {
            self.origins.search(&base, shared)?;
        }
        candidates.iter().try_for_each(|(&id, scope)| self.send_file(id, scope))
    }

    /// The location of each written block that has other references too.
    fn shared_locations(&self, changed: &Changed<'_>) -> Result<[Option<u64>; WINDOW_BLOCKS]> {
        let shared = if changed.written == 0 { 0 } else { self.volume.engine.shared_blocks(changed.window)? };
        Ok(std::array::from_fn(|n| changed.window.location(n).filter(|_| (shared & changed.written) >> n & 1 == 1)))
    }

    /// Has the receiver find or create a file, unless it is a directory that it knows already.
    fn number(&mut self, views: &Views, id: Object) -> Result<FileNumber> {
        if let Some(&known) = self.directories.get(&id) {
            return Ok(known);
        }
        let Some(old) = views.old(id)? else {
            let inode = views.new.inode(id)?;
            let target = if inode.kind == Kind::Symlink { views.new.target(id)? } else { Vec::new() };
            return Ok(self.introduce(
                id,
                inode.is_directory(),
                &Record::Create { kind: inode.kind, rdev: inode.rdev, target: &target },
            ));
        };
        let (mut path, mut seen, mut next) = (Vec::new(), HashSet::new(), id);
        let mut directory = loop {
            if let Some(&known) = self.directories.get(&next) {
                break known;
            }
            let link = old.view.links(next)?.pop().filter(|_| seen.insert(next));
            let link = link.ok_or_else(|| Error::inconsistent(format_args!("inode {} is not under the root", id.0)))?;
            path.push((std::mem::replace(&mut next, link.parent), link.name));
        };
        for (step, name) in path.iter().rev() {
            directory =
                self.introduce(*step, *step != id || old.inode.is_directory(), &Record::Find(Name { directory, name }));
        }
        Ok(directory)
    }

    fn introduce(&mut self, id: Object, is_directory: bool, record: &Record<'_>) -> FileNumber {
        self.frames.push(record);
        self.numbered += 1;
        self.directories.extend(is_directory.then_some((id, FileNumber(self.numbered))));
        FileNumber(self.numbered)
    }

    fn number_of(&mut self, views: &Views, subject: &mut Subject) -> Result<FileNumber> {
        let number = subject.number.map_or_else(|| self.number(views, subject.id), Ok)?;
        Ok(*subject.number.insert(number))
    }

    fn send_file(&mut self, id: Object, scope: &Scope) -> Result<()> {
        let mut subject = Subject { id, number: None };
        let described = self.views().and_then(|views| self.describe(&views, &mut subject))?;
        let Some(inode) = described.filter(|inode| inode.kind == Kind::File) else { return Ok(()) };
        let mut next_window = 0;
        loop {
            let (views, mut count) = (self.views()?, 0);
            let file = File { view: &views.new, id, inode };
            let done = views.visit_changes(&file, scope, next_window, |changed| {
                self.send_window(&views, &file, &mut subject, &changed)?;
                (next_window, count) = (changed.index + 1, count + 1);
                Ok(count < STEP_WINDOWS)
            })?;
            if done {
                return Ok(());
            }
        }
    }

    /// Sends all that differs about a file but its bytes, and returns its inode if the snapshot has it.
    fn describe(&mut self, views: &Views, subject: &mut Subject) -> Result<Option<Inode>> {
        let Some(new) = File::find(&views.new, subject.id)? else { return Ok(None) };
        let old = views.old(subject.id)?;
        for link in links_only_in(Some(&views.new), views.base.as_ref(), subject.id)? {
            let (directory, file) = (self.number(views, link.parent)?, self.number_of(views, subject)?);
            self.frames.push(&Record::Link(Name { directory, name: &link.name }, file));
        }
        let xattrs = new.xattrs()?;
        let xattrs_differ = xattrs != old.map(|old| old.xattrs()).transpose()?.unwrap_or_default();
        if xattrs_differ {
            let file = self.number_of(views, subject)?;
            self.frames.push(&Record::Xattrs(file, xattrs));
        }
        let status = Status::from(&new.inode);
        if xattrs_differ || old.is_none_or(|old| Status::from(&old.inode) != status) {
            let file = self.number_of(views, subject)?;
            self.frames.push(&Record::Status(file, status));
        }
        Ok(Some(new.inode))
    }

    fn send_window(
        &mut self,
        views: &Views,
        new: &File<'_>,
        subject: &mut Subject,
        changed: &Changed<'_>,
    ) -> Result<()> {
        if changed.written | changed.punched == 0 {
            return Ok(());
        }
        let (file, mut start) = (self.number_of(views, subject)?, changed.index * WINDOW_BYTES);
        let mut actions = [Action::Keep; WINDOW_BLOCKS];
        for (block, location) in self.shared_locations(changed)?.into_iter().enumerate() {
            let offset = start + block as u64 * BLOCK;
            actions[block] = match location.and_then(|location| self.origins.find(location)) {
                Some((holder, source)) => Action::Share(holder, source.wrapping_sub(offset)),
                None if changed.written >> block & 1 == 1 => {
                    location.into_iter().for_each(|location| self.origins.add(location, Holder::Sent(file), offset));
                    Action::Write
                }
                None if changed.punched >> block & 1 == 1 => Action::Punch,
                None => Action::Keep,
            };
        }
        for run in actions.chunk_by(|a, b| a == b) {
            let bytes = start..start + (run.len() * BLOCK_BYTES) as u64;
            start = bytes.end;
            match run[0] {
                Action::Keep => {}
                Action::Punch => self.frames.push(&Record::Punch(Span { file, bytes })),
                Action::Write => self.send_data(new, file, changed, bytes.start..bytes.end.min(new.inode.size))?,
                Action::Share(holder, shift) => {
                    let (from, in_base) = match holder {
                        Holder::Base(id) => (self.number(views, id)?, true),
                        Holder::Sent(number) => (number, false),
                    };
                    let offset = bytes.start.wrapping_add(shift);
                    self.frames.push(&Record::Share { to: Span { file, bytes }, from, in_base, offset });
                }
            }
        }
        Ok(())
    }

    fn send_data(&mut self, new: &File<'_>, file: FileNumber, changed: &Changed<'_>, bytes: Range<u64>) -> Result<()> {
        let read = |file: &File<'_>| file.view.read(file.id, bytes.start, (bytes.end - bytes.start) as usize);
        let data = read(new)?;
        let patches = if changed.had == 0 { vec![(0, &data[..])] } else { patches(&read(&changed.old)?, &data) };
        self.frames.push(&Record::Write(Span { file, bytes }, patches));
        Ok(())
    }
}

/// The links that an inode has in one version and not in the other.
fn links_only_in(view: Option<&View>, other: Option<&View>, id: Object) -> Result<Vec<Link>> {
    let links_in = |view: Option<&View>| view.map_or(Ok(Vec::new()), |view| view.links(id));
    let mut links = links_in(view)?;
    let others = if links.is_empty() { Vec::new() } else { links_in(other)? };
    links.retain(|link| others.binary_search(link).is_err());
    Ok(links)
}

/// What turns `old` into `new`, which is as long.
fn patches<'a>(old: &[u8], new: &'a [u8]) -> Vec<(usize, &'a [u8])> {
    let differs = |&at: &usize| old[at] != new[at];
    let (mut patches, mut done) = (Vec::new(), 0);
    while let Some(start) = (done..new.len()).find(differs) {
        let mut end = start + 1;
        while let Some(last) = (end..new.len().min(end + STRETCH_BYTES)).rfind(differs) {
            end = last + 1;
        }
        patches.push((start - done, &new[start..end]));
        done = end;
    }
    patches
}
