//! The local end of a transfer.

use std::io::{Read, Write};

use stratafs_engine::Uuid;
use stratafs_fs::{Filesystem, Handle, Result, VersionKind};

/// A snapshot of the local image.
#[derive(Clone, Debug)]
pub struct LocalSnapshot {
    /// Its handle in the image.
    pub handle: Handle,
    /// Its name.
    pub name: Vec<u8>,
    /// Its identity, which is the same in every image and store that has it.
    pub uuid: Uuid,
    /// When it was taken.
    pub created_seconds: i64,
    /// The nearest snapshot that it descends from.
    pub parent: Option<Handle>,
}

/// A filesystem, in this process or behind a mount. The methods are those of [`Filesystem`].
pub trait Image {
    /// All its snapshots.
    fn snapshots(&self) -> Result<Vec<LocalSnapshot>>;
    /// Writes a stream that has at most one patch for each block.
    fn send_by_block(&self, snapshot: Handle, base: Option<Handle>, out: &mut dyn Write) -> Result<()>;
    /// How many records of an interrupted stream it has applied.
    fn resume_point(&self, token: u64) -> Result<u64>;
    /// Receives a stream without its `skipped` records, and returns the new snapshot.
    fn receive_resumable(&self, token: u64, skipped: u64, input: &mut dyn Read) -> Result<Handle>;
    /// Frees what it has kept of an interrupted stream.
    fn discard_received(&self, token: u64) -> Result<()>;
}

impl Image for Filesystem {
    fn snapshots(&self) -> Result<Vec<LocalSnapshot>> {
        let entries = self.version_tree()?.into_iter().filter(|entry| entry.version.kind == VersionKind::Snapshot);
        let snapshots = entries.map(|entry| LocalSnapshot {
            handle: entry.version.handle,
            name: entry.version.name,
            uuid: entry.version.uuid,
            created_seconds: entry.version.created.seconds,
            parent: entry.parent,
        });
        Ok(snapshots.collect())
    }

    fn send_by_block(&self, snapshot: Handle, base: Option<Handle>, out: &mut dyn Write) -> Result<()> {
        Self::send_by_block(self, snapshot, base, out)
    }

    fn resume_point(&self, token: u64) -> Result<u64> {
        Ok(Self::resume_point(self, token))
    }

    fn receive_resumable(&self, token: u64, skipped: u64, input: &mut dyn Read) -> Result<Handle> {
        Self::receive_resumable(self, token, skipped, input).map(|snapshot| snapshot.handle)
    }

    fn discard_received(&self, token: u64) -> Result<()> {
        Self::discard_received(self, token);
        Ok(())
    }
}
