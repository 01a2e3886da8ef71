//! Where the lists of a WB tree live.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};

use crate::{BLOCK_BYTES, Error, Result};

/// Names a sequence of bytes in a [`Storage`].
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct FileId(pub u64);

/// Keeps immutable sequences of bytes.
pub trait Storage {
    /// Stores a sequence.
    fn create(&mut self, bytes: &[u8]) -> Result<FileId>;

    /// Fills `buffer` from `offset` in a sequence.
    fn read(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<()>;

    /// Says that the tree no longer needs a sequence, though its last saved state may.
    fn remove(&mut self, file: FileId, length_bytes: u64) -> Result<()>;
}

/// Sequences laid end to end in one unnamed file, which the host deletes however the process ends.
pub struct TemporaryStorage {
    file: File,
    end: u64,
}

impl TemporaryStorage {
    /// Makes the file in `directory`.
    pub fn new(directory: &Path) -> Result<Self> {
        let file =
            tempfile::tempfile_in(directory).map_err(|error| failed(&format!("in {}", directory.display()), &error))?;
        Ok(Self { file, end: 0 })
    }

    /// Waits until everything has reached the host's device.
    pub fn sync(&self) -> Result<()> {
        self.file.sync_data().map_err(|error| failed("flush", &error))
    }
}

impl Storage for TemporaryStorage {
    fn create(&mut self, bytes: &[u8]) -> Result<FileId> {
        let start = self.end;
        self.file.write_all_at(bytes, start).map_err(|error| failed("write", &error))?;
        self.end += bytes.len().next_multiple_of(BLOCK_BYTES) as u64;
        Ok(FileId(start))
    }

    fn read(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.file.read_exact_at(buffer, file.0 + offset).map_err(|error| failed("read", &error))
    }

    fn remove(&mut self, file: FileId, length_bytes: u64) -> Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        // A host that cannot punch holes gets the space back when the file is closed.
        let _ = fallocate(&self.file, flags, file.0, length_bytes.next_multiple_of(BLOCK_BYTES as u64));
        Ok(())
    }
}

/// Keeps a fault of the temporary file from passing for a fault of the image.
fn failed(action: &str, error: &io::Error) -> Error {
    io::Error::new(error.kind(), format!("temporary file {action}: {error}")).into()
}
