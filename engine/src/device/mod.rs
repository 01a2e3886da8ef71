//! The seam through which all I/O passes, so that tests can cut power, tear writes and flip bits.

mod block;
mod buffer;
mod file;
mod lock;
mod memory;
mod polling;
mod transfer;

use std::io;

#[doc(hidden)]
pub use buffer::AlignedBuf;
pub use file::FileDevice;
pub use memory::MemoryDevice;

/// Storage addressed by byte offset.
///
/// The engine aligns every offset, length and buffer address to [`BLOCK_BYTES`](crate::BLOCK_BYTES). The requests of
/// one call never overlap, and may complete in any order. All methods may be called from several threads at once.
pub trait Device: Send + Sync {
    /// The size in bytes.
    fn size_bytes(&self) -> u64;

    /// Fills every buffer from its offset.
    fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()>;

    /// Writes every buffer at its offset. Later reads see them, but a power cut may undo any part.
    fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()>;

    /// Makes every write that has returned durable.
    fn flush(&self) -> io::Result<()>;

    /// Says that a range is unused. Its contents become unspecified.
    fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()>;

    /// Says that an unused range will soon take small writes, each followed by a flush. Its contents become
    /// unspecified. Storage that is allocated on first use can allocate it now, at once.
    fn provision(&self, _offset: u64, _length_bytes: u64) -> io::Result<()> {
        Ok(())
    }

    /// Makes the device at least `size_bytes` long, or says why it cannot be.
    fn grow(&self, size_bytes: u64) -> io::Result<()>;

    /// How I/O is done, for people to read.
    fn backend(&self) -> String;
}

/// The error for a request that ends past the device's end.
pub(crate) fn past_the_end() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "request past the end of the device")
}
