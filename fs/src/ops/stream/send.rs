//! Writing a stream.
//!
//! 1. Every name that the snapshot no longer has is unlinked, so that each name is free when its new file is linked.
//! 2. Each file that differs from the base is sent: its new names, its attributes, then its changed windows.
//!
//! A write of the output may block for long, and a view delays the reuse of freed space. So records are queued while
//! views are held, and written only after those are dropped.

use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::ops::Range;

use stratafs_engine::{BLOCK_BYTES, Block, Object, View, WINDOW_BYTES, Window};

use super::frame::FrameWriter;
use super::patches::{self, Granularity};
use super::record::{FileNumber, Name, Record, Span, Stat};
use super::sources::{SourceFile, Sources};
use crate::ops::diff::candidates;
use crate::ops::diff::candidates::Candidates;
use crate::ops::diff::file::{File, Scope};
use crate::ops::diff::paths::Paths;
use crate::posix::extents::{BLOCK, WINDOW_BLOCKS, windows_of};
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::records::{Inode, Key, Prefix};
use crate::volume::tree::{Link, Tree};
use crate::{Error, ErrorKind, Escaped, Handle, Kind, Result};

/// How many windows are queued between writes of the output.
const STEP_WINDOWS: usize = 8;
/// How many inodes of a full stream are listed at a time.
const STEP_INODES: usize = 1024;
/// No inode has this number, so the object is empty in every version.
const NOTHING: Object = Object(0);

pub(crate) fn send(
    volume: &Volume,
    snapshot: Handle,
    base: Option<Handle>,
    granularity: Granularity,
    out: &mut dyn Write,
) -> Result<()> {
    let named = |handle| volume.open_snapshot(handle).and_then(|_| volume.version(handle));
    let (own, other) = (named(snapshot)?, base.map(named).transpose()?);
    let mut frames = FrameWriter::start(out)?;
    let base_identity = other.as_ref().map(|base| (base.uuid, &base.name[..]));
    frames.push(&Record::Begin { uuid: own.uuid, created: own.created, name: &own.name, base: base_identity });
    let directories = HashMap::from([(ROOT_INODE, FileNumber::ROOT)]);
    let mut sender =
        Sender { volume, snapshot, base, granularity, frames, directories, numbered: 0, sources: Sources::default() };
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

    /// Calls `visit` with each window that may differ from the base, until it returns false. Returns whether it
    /// reached the end of the file.
    fn visit_changes(
        &self,
        new: &File<'_>,
        scope: &Scope,
        first_window: u64,
        mut visit: impl FnMut(ChangedWindow<'_>) -> Result<bool>,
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
            visit(ChangedWindow { index, window, old, had, written: has & (differing | !had), punched: had & !has })
        })
    }
}

/// One window of a file. Each `u32` is a bitmap of its blocks.
struct ChangedWindow<'a> {
    index: u64,
    window: &'a Window,
    old: File<'a>,
    /// The blocks that hold data in the base.
    had: u32,
    /// The blocks whose data is new or different.
    written: u32,
    /// The blocks that have become holes.
    punched: u32,
}

/// What the receiver must do to a block.
#[derive(Clone, Copy, PartialEq)]
enum Action {
    Keep,
    Punch,
    Write,
    /// Reflink it. The number is the source's offset minus the target's, so a run of blocks has equal actions.
    Share(SourceFile, u64),
}

/// The file that is being sent. It gets a number only when a record needs one, so an unchanged file costs nothing.
struct CurrentFile {
    id: Object,
    number: Option<FileNumber>,
}

struct Sender<'a> {
    volume: &'a Volume,
    snapshot: Handle,
    base: Option<Handle>,
    granularity: Granularity,
    frames: FrameWriter<'a>,
    /// The directories that have a number. Another file is found again each time that it is needed.
    directories: HashMap<Object, FileNumber>,
    numbered: u64,
    sources: Sources,
}

impl Sender<'_> {
    /// Writes the queued records, and then takes new views. The caller holds none.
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
            self.unlink_and_find_shared(id, scope, &mut shared).map_err(|error| self.name_damaged_file(id, error))?;
        }
        if let Some(base) = self.views()?.base {
            self.sources.search(&base, shared)?;
        }
        candidates.iter().try_for_each(|(&id, scope)| self.send_file(id, scope))
    }

    /// Unlinks the names that a file has lost, and adds the locations of its new shared blocks to `shared`.
    fn unlink_and_find_shared(&mut self, id: Object, scope: &Scope, shared: &mut HashSet<u64>) -> Result<()> {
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
        Ok(())
    }

    /// Adds the file's path to an error that reading it gave. An error of the output has nothing to do with the file.
    fn name_damaged_file(&self, id: Object, error: Error) -> Error {
        let is_from_engine =
            std::error::Error::source(&error).is_some_and(|cause| cause.is::<stratafs_engine::Error>());
        if !(error.kind() == ErrorKind::Damaged || error.kind() == ErrorKind::Io && is_from_engine) {
            return error;
        }
        let path_in = |version| Paths::new(&self.volume.view(version).ok()?).all(id).ok()?.into_iter().next();
        match path_in(self.snapshot).or_else(|| path_in(self.base?)) {
            Some(path) => error.context(format_args!("cannot read {}", Escaped(&path))),
            None => error.context(format_args!("cannot read inode {} (`stratafs scrub` lists the damage)", id.0)),
        }
    }

    /// The location of each written block that has other references too.
    fn shared_locations(&self, changed: &ChangedWindow<'_>) -> Result<[Option<u64>; WINDOW_BLOCKS]> {
        let shared = if changed.written == 0 { 0 } else { self.volume.engine.shared_blocks(changed.window)? };
        Ok(std::array::from_fn(|n| changed.window.location(n).filter(|_| (shared & changed.written) >> n & 1 == 1)))
    }

    /// The number of a file. Unless it is a directory that has one, this queues the records that find or create it.
    fn number(&mut self, views: &Views, id: Object) -> Result<FileNumber> {
        if let Some(&known) = self.directories.get(&id) {
            return Ok(known);
        }
        let Some(old) = views.old(id)? else {
            let inode = views.new.inode(id)?;
            let target = if inode.kind == Kind::Symlink { views.new.target(id)? } else { Vec::new() };
            return Ok(self.assign_number(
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
            directory = self.assign_number(
                *step,
                *step != id || old.inode.is_directory(),
                &Record::Find(Name { directory, name }),
            );
        }
        Ok(directory)
    }

    fn assign_number(&mut self, id: Object, is_directory: bool, record: &Record<'_>) -> FileNumber {
        self.frames.push(record);
        self.numbered += 1;
        self.directories.extend(is_directory.then_some((id, FileNumber(self.numbered))));
        FileNumber(self.numbered)
    }

    fn number_of(&mut self, views: &Views, current: &mut CurrentFile) -> Result<FileNumber> {
        let number = current.number.map_or_else(|| self.number(views, current.id), Ok)?;
        Ok(*current.number.insert(number))
    }

    fn send_file(&mut self, id: Object, scope: &Scope) -> Result<()> {
        self.send_metadata_and_data(id, scope).map_err(|error| self.name_damaged_file(id, error))
    }

    fn send_metadata_and_data(&mut self, id: Object, scope: &Scope) -> Result<()> {
        let mut current = CurrentFile { id, number: None };
        let inode = self.views().and_then(|views| self.send_metadata(&views, &mut current))?;
        let Some(inode) = inode.filter(|inode| inode.kind == Kind::File) else { return Ok(()) };
        let mut next_window = 0;
        loop {
            let (views, mut count) = (self.views()?, 0);
            let file = File { view: &views.new, id, inode };
            let done = views.visit_changes(&file, scope, next_window, |changed| {
                self.send_window(&views, &file, &mut current, &changed)?;
                (next_window, count) = (changed.index + 1, count + 1);
                Ok(count < STEP_WINDOWS)
            })?;
            if done {
                return Ok(());
            }
        }
    }

    /// Sends a file's new names and changed attributes, and returns its inode if the snapshot has the file.
    fn send_metadata(&mut self, views: &Views, current: &mut CurrentFile) -> Result<Option<Inode>> {
        let Some(new) = File::find(&views.new, current.id)? else { return Ok(None) };
        let old = views.old(current.id)?;
        for link in links_only_in(Some(&views.new), views.base.as_ref(), current.id)? {
            let (directory, file) = (self.number(views, link.parent)?, self.number_of(views, current)?);
            self.frames.push(&Record::Link(Name { directory, name: &link.name }, file));
        }
        let xattrs = new.xattrs()?;
        let xattrs_differ = xattrs != old.map(|old| old.xattrs()).transpose()?.unwrap_or_default();
        if xattrs_differ {
            let file = self.number_of(views, current)?;
            self.frames.push(&Record::Xattrs(file, xattrs));
        }
        let stat = Stat::from(&new.inode);
        if xattrs_differ || old.is_none_or(|old| Stat::from(&old.inode) != stat) {
            let file = self.number_of(views, current)?;
            self.frames.push(&Record::Stat(file, stat));
        }
        Ok(Some(new.inode))
    }

    fn send_window(
        &mut self,
        views: &Views,
        new: &File<'_>,
        current: &mut CurrentFile,
        changed: &ChangedWindow<'_>,
    ) -> Result<()> {
        if changed.written | changed.punched == 0 {
            return Ok(());
        }
        let (file, mut start) = (self.number_of(views, current)?, changed.index * WINDOW_BYTES);
        let mut actions = [Action::Keep; WINDOW_BLOCKS];
        for (block, location) in self.shared_locations(changed)?.into_iter().enumerate() {
            let offset = start + block as u64 * BLOCK;
            actions[block] = match location.and_then(|location| self.sources.find(location)) {
                Some((source_file, source)) => Action::Share(source_file, source.wrapping_sub(offset)),
                None if changed.written >> block & 1 == 1 => {
                    location
                        .into_iter()
                        .for_each(|location| self.sources.add(location, SourceFile::Sent(file), offset));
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
                Action::Share(source_file, shift) => {
                    let (from, in_base) = match source_file {
                        SourceFile::Base(id) => (self.number(views, id)?, true),
                        SourceFile::Sent(number) => (number, false),
                    };
                    let offset = bytes.start.wrapping_add(shift);
                    self.frames.push(&Record::Share { to: Span { file, bytes }, from, in_base, offset });
                }
            }
        }
        Ok(())
    }

    fn send_data(
        &mut self,
        new: &File<'_>,
        file: FileNumber,
        changed: &ChangedWindow<'_>,
        bytes: Range<u64>,
    ) -> Result<()> {
        let read = |file: &File<'_>| file.view.read(file.id, bytes.start, (bytes.end - bytes.start) as usize);
        let data = read(new)?;
        let patches = match self.granularity {
            _ if changed.had == 0 => vec![(0, &data[..])],
            Granularity::Bytes => patches::finest(&read(&changed.old)?, &data),
            Granularity::Blocks => patches::by_block(&read(&changed.old)?, &data, |number| {
                // With its last block whole, a small file or a growing log does not become a heap of tiny extents.
                let block = bytes.start / BLOCK + number as u64;
                changed.had >> (block % WINDOW_BLOCKS as u64) & 1 == 0 || (block + 1) * BLOCK >= new.inode.size
            }),
        };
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
