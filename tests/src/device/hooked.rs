//! A wrapper that replaces a device's flush, for example to skip it or to make it block.

use std::io;

use stratafs_engine::device::{Device, FileDevice};

/// Passes every request on to `device`, except that `flush` is called in place of its flush.
#[allow(missing_docs)]
pub struct FlushHook<F> {
    pub device: FileDevice,
    pub flush: F,
}

impl<F: Fn(&FileDevice) -> io::Result<()> + Send + Sync> Device for FlushHook<F> {
    fn size_bytes(&self) -> u64 {
        self.device.size_bytes()
    }

    fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        self.device.read(requests)
    }

    fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()> {
        self.device.write(requests)
    }

    fn flush(&self) -> io::Result<()> {
        (self.flush)(&self.device)
    }

    fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        self.device.discard(offset, length_bytes)
    }

    fn provision(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        self.device.provision(offset, length_bytes)
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        self.device.grow(size_bytes)
    }

    fn backend(&self) -> String {
        self.device.backend()
    }
}
