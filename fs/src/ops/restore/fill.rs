//! The second walk of a restore: gives the draft every name of the source, and chooses the inode behind it.

use stratafs_engine::Object;

use super::copy;
use super::draft::{Restorer, file, has_same_contents};
use super::request::{Graft, about};
use crate::error::require;
use crate::ops::diff::file::File;
use crate::posix::create::{MAX_LINKS, check_new_name};
use crate::types::ROOT_INODE;
use crate::volume::records::NameEntry;
use crate::volume::tree::{Link, Tree};
use crate::volume::walk::{Step, Walk, resolve};
use crate::{Escaped, Kind, Result, Timestamp};

/// A directory of the draft, and the directory that the branch had at its path.
#[derive(Clone, Copy)]
struct Directory {
    id: Object,
    old: Option<Object>,
}

struct Filler<'r, 'a> {
    restorer: &'r mut Restorer<'a>,
    /// Whether files keep the source's times. A copy at a new path replaces nothing that was built from.
    keeps_times: bool,
}

/// `wanted` is what the source has at the graft's path.
pub(super) fn fill(restorer: &mut Restorer<'_>, graft: &Graft<'_>, wanted: NameEntry) -> Result<()> {
    let is_new_copy = !graft.is_in_place() && resolve(restorer.before, graft.to.iter().copied())?.is_none();
    restorer.is_in_place = graft.is_in_place();
    let mut filler = Filler { keeps_times: restorer.keep_times || is_new_copy, restorer };
    let mut top = Directory { id: ROOT_INODE, old: Some(ROOT_INODE) };
    if let Some(name) = graft.to.last() {
        let parent = filler.make_parents(graft)?;
        top = filler.place(parent, name, wanted).map_err(|error| error.context(Escaped(&graft.to.join(&b'/'))))?;
    }
    if wanted.kind == Kind::Directory { filler.fill_directory(top, wanted.inode) } else { Ok(()) }
}

impl Filler<'_, '_> {
    /// Finds the directory that holds the graft. In place, those that are missing are made as the source has them.
    fn make_parents(&mut self, graft: &Graft<'_>) -> Result<Directory> {
        let mut directory = Directory { id: ROOT_INODE, old: Some(ROOT_INODE) };
        for depth in 1..graft.to.len() {
            let (path, name) = (&graft.to[..depth], graft.to[depth - 1]);
            directory = match self.restorer.batch.edit(0)?.entry(directory.id, name)? {
                Some(entry) if entry.kind != Kind::Directory => {
                    return Err(about(path, libc::ENOTDIR, "not a directory"));
                }
                Some(entry) => {
                    Directory { id: entry.inode, old: self.old_entry(directory, name)?.map(|old| old.inode) }
                }
                None => match resolve(self.restorer.source, path.iter().copied())?.filter(|_| graft.is_in_place()) {
                    Some(wanted) => self.place(directory, name, wanted)?,
                    None => return Err(about(path, libc::ENOENT, "no such directory")),
                },
            };
        }
        Ok(directory)
    }

    fn fill_directory(&mut self, top: Directory, original: Object) -> Result<()> {
        let source = self.restorer.source;
        let mut walk = Walk::new(original, top);
        while let Some(step) = walk.next(source)? {
            match step {
                Step::Entry(link, entry) => {
                    let placed = self.place(*walk.state(), &link.name, entry)?;
                    if entry.kind == Kind::Directory {
                        walk.descend(source, &link, entry.inode, placed)?;
                    }
                }
                Step::Leave(original, directory) => {
                    copy::update_directory(self.restorer, directory.id, &file(source, original)?, self.keeps_times)?;
                }
            }
        }
        Ok(())
    }

    /// What the branch had at a path.
    fn old_entry(&self, directory: Directory, name: &[u8]) -> Result<Option<NameEntry>> {
        Ok(directory.old.map(|old| self.restorer.before.entry(old, name)).transpose()?.flatten())
    }

    /// Makes a name stand for an inode that is like the source's. A directory is completed when the walk leaves it.
    fn place(&mut self, directory: Directory, name: &[u8], wanted: NameEntry) -> Result<Directory> {
        self.restorer.count_file()?;
        let old = self.old_entry(directory, name)?.filter(|old| old.kind == wanted.kind).map(|old| old.inode);
        let wanted = file(self.restorer.source, wanted.inode)?;
        let id = match self.restorer.batch.edit(0)?.entry(directory.id, name)? {
            Some(stayed) => self.update(stayed.inode, &wanted, old).map(|()| stayed.inode)?,
            None => {
                check_new_name(directory.id, name)?;
                let id = self.provide_inode(&wanted, old)?;
                self.attach(&Link { parent: directory.id, name: name.to_vec() }, id).map(|()| id)?
            }
        };
        Ok(Directory { id, old })
    }

    /// Finds or makes the inode for a name that the draft lacks. `old` is what the branch had at that path.
    fn provide_inode(&mut self, wanted: &File<'_>, old: Option<Object>) -> Result<Object> {
        // With its original number, a copy at another path would count as a rename.
        let is_original = self.restorer.is_in_place;
        if let Some(&id) = self.restorer.linked.get(&(wanted.id, is_original)) {
            return Ok(id);
        }
        let in_draft = self.restorer.batch.edit(0)?.find_node(wanted.id)?;
        let in_branch = File::find(self.restorer.before, wanted.id)?.filter(|_| is_original);
        let id = match (in_draft, in_branch) {
            (None, _) if is_original => self.create(wanted.id, wanted, old)?,
            // It has only been renamed, or had to change under several names.
            (Some(node), Some(_)) if node.links == 0 => self.update(node.id, wanted, old).map(|()| node.id)?,
            (Some(node), Some(same)) if self.is_other_name_of(&same, wanted)? => node.id,
            _ => self.create(self.restorer.volume.new_inode_number()?, wanted, old)?,
        };
        if !wanted.inode.is_directory() && wanted.inode.links > 1 {
            self.restorer.linked.insert((wanted.id, is_original), id);
        }
        Ok(id)
    }

    /// Whether the branch still has the file, unchanged, under another of the names that it has in the source.
    fn is_other_name_of(&self, same: &File<'_>, wanted: &File<'_>) -> Result<bool> {
        if wanted.inode.is_directory() || wanted.inode.links == 1 || !self.restorer.is_up_to_date(same, wanted)? {
            return Ok(false);
        }
        let names = wanted.view.links(wanted.id)?;
        Ok(same.view.links(same.id)?.iter().any(|link| names.binary_search(link).is_ok()))
    }

    fn create(&mut self, id: Object, wanted: &File<'_>, old: Option<Object>) -> Result<Object> {
        let mtime = self.mtime(wanted, old)?;
        copy::create(self.restorer, id, wanted, mtime).map(|()| id)
    }

    /// Brings an inode of the branch up to date.
    fn update(&mut self, id: Object, wanted: &File<'_>, old: Option<Object>) -> Result<()> {
        let present = file(self.restorer.before, id)?;
        // A file that comes back from another path replaces the bytes at this one, even if it does not change itself.
        if wanted.inode.is_directory() || old == Some(id) && self.restorer.is_up_to_date(&present, wanted)? {
            return Ok(());
        }
        let mtime = self.mtime(wanted, old)?;
        copy::update(self.restorer, &present, wanted, mtime)
    }

    /// The modification time for a file that takes the place of `old`.
    fn mtime(&mut self, wanted: &File<'_>, old: Option<Object>) -> Result<Timestamp> {
        Ok(match old.map(|old| file(self.restorer.before, old)).transpose()? {
            _ if self.keeps_times => wanted.inode.mtime,
            // An older time could hide from a build tool that the bytes have been different meanwhile.
            Some(old) if !old.inode.is_directory() && has_same_contents(&old, wanted)? => old.inode.mtime,
            _ => self.restorer.times.of_replacement(wanted)?,
        })
    }

    fn attach(&mut self, link: &Link, id: Object) -> Result<()> {
        let edit = self.restorer.batch.edit(0)?;
        let (mut directory, mut node) = (edit.node(link.parent)?, edit.node(id)?);
        require(node.is_directory() || node.links < MAX_LINKS, libc::EMLINK, "a file has too many links")?;
        edit.attach(&mut directory, &link.name, &mut node, None)?;
        node.ctime = edit.now;
        directory.modified(edit.now);
        edit.store(&mut node)?;
        edit.store(&mut directory)
    }
}
