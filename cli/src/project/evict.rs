//! Keeps shells that were in a directory from editing its old copy.
//!
//! A working directory follows its inode, so after `init` such a shell is in `DIR.orig` while its prompt says `DIR`.
//! Each directory that a process is in, and each above it, is therefore replaced by a new one with the same entries and
//! attributes. The process is left in a deleted directory, where every command fails until the user runs `cd`.

use std::collections::BTreeSet;
use std::fs::{self, File, FileTimes, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, fgetxattr, flistxattr, fsetxattr};

use crate::failure::shown;
use crate::output::{self, quoted};
use crate::processes::Process;

/// The kernel's limit for the value of an extended attribute, and for the list of their names.
const XATTR_BYTES: usize = 64 << 10;

/// Cuts off the processes that are in `original`, and tells the user how to get each into `mount_point`.
pub(crate) fn evict(original: &Path, mount_point: &Path) {
    let within = |process: Process| Some((process, process.working_directory()?.strip_prefix(original).ok()?.into()));
    let stranded: Vec<(Process, PathBuf)> = Process::others().filter_map(within).collect();
    let join = |root: &Path, within: &Path| root.components().chain(within.components()).collect::<PathBuf>();
    let paths: BTreeSet<_> = stranded.iter().flat_map(|(_, at)| at.ancestors().map(|it| join(original, it))).collect();
    // Replacing a directory changes its parent's times, so all are read first, and the deepest is replaced first.
    let directories: Vec<_> = paths.iter().rev().filter_map(|path| Some((path, fs::metadata(path).ok()?))).collect();
    for (path, metadata) in directories {
        if let Err(error) = replace(path, &metadata) {
            output::note(format!("{}: a shell that is in this old copy can still edit it: {error}", shown(path)));
        }
    }
    for (process, within) in stranded {
        output::note(format!(
            "{process} is still in the old directory; there, run: cd {}",
            quoted(&join(mount_point, &within))
        ));
    }
}

/// Moves the entries to a new directory, which then takes the name of the emptied one. A failure moves them back.
fn replace(old: &Path, metadata: &Metadata) -> io::Result<()> {
    let new = old.with_file_name(format!("stratafs-init-{}", std::process::id()));
    fs::create_dir(&new)?;
    let replaced = move_entries(old, &new)
        .and_then(|()| copy_attributes(old, &new, metadata))
        .and_then(|()| fs::rename(&new, old));
    if replaced.is_err() {
        move_entries(&new, old).and_then(|()| fs::remove_dir(&new))?;
    }
    replaced
}

fn move_entries(from: &Path, to: &Path) -> io::Result<()> {
    let names: Vec<_> = fs::read_dir(from)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?;
    names.iter().try_for_each(|name| fs::rename(from.join(name), to.join(name)))
}

fn copy_attributes(old: &Path, new: &Path, metadata: &Metadata) -> io::Result<()> {
    let (old, new) = (File::open(old)?, File::open(new)?);
    let (mut names, mut value) = (vec![0; XATTR_BYTES], vec![0; XATTR_BYTES]);
    let listed_bytes = flistxattr(&old, &mut names[..]).unwrap_or(0);
    for name in names[..listed_bytes].split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        let length = fgetxattr(&old, name, &mut value[..])?;
        fsetxattr(&new, name, &value[..length], XattrFlags::empty())?;
    }
    fchown(&new, Some(metadata.uid()), Some(metadata.gid()))?;
    new.set_permissions(metadata.permissions())?;
    new.set_times(FileTimes::new().set_accessed(metadata.accessed()?).set_modified(metadata.modified()?))
}
