//! Files by path, and as streams of bytes.

use std::io::{self, Read, Seek, SeekFrom, Write};

use crate::posix::{extents, lookup};
use crate::volume::tree::Tree;
use crate::{Attributes, Caller, Content, Error, Filesystem, Handle, MAX_FILE_BYTES, NodeId, Result, SetAttributes};
use crate::{Escaped, WriteOptions};

/// A regular file and a position in it, for use with [`Read`], [`Write`] and [`Seek`].
///
/// It has no buffer: each write is one transaction, so wrap it in a [`BufWriter`](io::BufWriter) for small ones.
/// Writes are durable after the next [`Filesystem::sync`]. An [`io::Error`] that it gives wraps an [`Error`].
///
/// ```
/// use std::io::{Read, Seek, Write};
///
/// use stratafs_fs::{Caller, Filesystem, MAIN_BRANCH, Options};
///
/// # let directory = tempfile::tempdir()?;
/// # let image = directory.path().join("image");
/// # let device = std::sync::Arc::new(stratafs_engine::device::FileDevice::create(&image, Some(64 << 20), false)?);
/// # stratafs_engine::Engine::format(device.clone(), &Default::default())?;
/// # let engine = stratafs_engine::Engine::open(device, &stratafs_fs::engine_options())?;
/// # drop(Filesystem::create(engine, Caller::default(), Options::default())?);
/// let fs = Filesystem::open_path(&image, Options::default())?;
/// let main = fs.version_named(MAIN_BRANCH)?.expect("mkfs makes it").handle;
///
/// let mut file = fs.create_file(main, b"notes", 0o644, Caller::default())?;
/// file.write_all(b"hello")?;
/// file.rewind()?;
/// file.write_all(b"J")?;
///
/// let mut text = String::new();
/// fs.open_file(main, b"notes")?.read_to_string(&mut text)?;
/// assert_eq!(text, "Jello");
/// fs.close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct File<'a> {
    fs: &'a Filesystem,
    node: NodeId,
    position: u64,
}

impl Filesystem {
    /// The file at a path that starts at a version's root.
    ///
    /// Symlinks are not followed: one at the end is returned, and one before the end gives `ENOTDIR`.
    pub fn lookup_path(&self, version: Handle, path: &[u8]) -> Result<Option<Attributes>> {
        lookup::lookup_path(&self.volume, version, path)
    }

    /// Opens the regular file at a [path](Self::lookup_path).
    pub fn open_file(&self, version: Handle, path: &[u8]) -> Result<File<'_>> {
        File::new(self, self.existing(version, path)?)
    }

    /// Opens the regular file at a [path](Self::lookup_path) and empties it, or else [makes](Self::make) it.
    pub fn create_file(&self, branch: Handle, path: &[u8], mode: u16, caller: Caller) -> Result<File<'_>> {
        let node = match self.lookup_path(branch, path)? {
            Some(file) => self.set_attributes(file.node, &SetAttributes { size: Some(0), ..Default::default() })?.node,
            None => {
                let name_start = path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
                let (directory, name) = path.split_at(name_start);
                self.make(self.existing(branch, directory)?, name, Content::File, mode, caller)?.node
            }
        };
        File::new(self, node)
    }

    fn existing(&self, version: Handle, path: &[u8]) -> Result<NodeId> {
        let missing = || Error::new(libc::ENOENT, "no such file or directory").context(Escaped(path));
        Ok(self.lookup_path(version, path)?.ok_or_else(missing)?.node)
    }
}

impl<'a> File<'a> {
    /// Opens a regular file, at its start.
    pub fn new(fs: &'a Filesystem, node: NodeId) -> Result<Self> {
        extents::require_file(&fs.volume.view(node.handle())?.inode(node.object())?)?;
        Ok(Self { fs, node, position: 0 })
    }

    /// What identifies the file to the methods of [`Filesystem`].
    pub fn node(&self) -> NodeId {
        self.node
    }
}

impl Read for File<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let data = self.fs.read(self.node, self.position, buffer.len())?;
        buffer[..data.len()].copy_from_slice(&data);
        self.position += data.len() as u64;
        Ok(data.len())
    }
}

impl Write for File<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.fs.write(self.node, self.position, bytes, WriteOptions::default())?;
        self.position += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File<'_> {
    fn seek(&mut self, from: SeekFrom) -> io::Result<u64> {
        let position = match from {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            SeekFrom::End(distance) => self.fs.attributes(self.node)?.size.checked_add_signed(distance),
        };
        let position = position.filter(|&position| position <= MAX_FILE_BYTES);
        self.position = position.ok_or_else(|| Error::new(libc::EINVAL, "no file has such a position"))?;
        Ok(self.position)
    }
}
