//! What `push` and `pull` need of a filesystem, beyond `send` and `receive`.

use std::io::{Read, Write};

use crate::ops::stream::patches::Granularity;
use crate::ops::stream::send;
use crate::volume::globals::NamedVersion;
use crate::{Filesystem, Handle, Result};

#[doc(hidden)]
impl Filesystem {
    /// As [`send`](Self::send), with at most one patch for each block. A block that was a hole is sent whole.
    pub fn send_by_block(&self, snapshot: Handle, base: Option<Handle>, out: &mut dyn Write) -> Result<()> {
        send::send(&self.volume, snapshot, base, Granularity::Blocks, out)
    }

    /// As [`receive`](Self::receive), but what has arrived is kept if `input` breaks off. `token` names the stream,
    /// and `skipped` is its [`resume_point`](Self::resume_point): so many records after the first are left out.
    pub fn receive_resumable(&self, token: u64, skipped: u64, input: &mut dyn Read) -> Result<NamedVersion> {
        self.suspended_receives.receive(&self.volume, token, skipped, input)
    }

    /// How many records of an interrupted stream need not be sent again.
    pub fn resume_point(&self, token: u64) -> u64 {
        self.suspended_receives.resume_point(token)
    }

    /// Frees what has been kept of an interrupted stream.
    pub fn discard_received(&self, token: u64) {
        self.suspended_receives.discard(&self.volume, Some(token));
    }
}
