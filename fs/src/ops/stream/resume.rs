//! Receiving a stream in several attempts, which is how `pull` resumes.
//!
//! When the input breaks off, the half-built version stays hidden instead of being retired. The sender asks how many
//! records were applied, and sends the first record again and then those that follow. It names the stream by a token,
//! and must produce the same records for the same token.
//!
//! The progress is kept in memory only. A hidden version is retired at the next writable open, so nothing of this is
//! in the format.

use std::io::Read;

use parking_lot::Mutex;
use stratafs_engine::Uuid;

use super::frame::FrameReader;
use super::receive::{Header, Progress, Receiver};
use crate::volume::Volume;
use crate::volume::globals::NamedVersion;
use crate::volume::hidden::Hidden;
use crate::{Error, Result};

/// Beyond this many, the oldest is given up.
const MAX_SUSPENDED: usize = 4;

struct Suspended {
    token: u64,
    snapshot: Uuid,
    progress: Progress,
}

/// The receives that were interrupted, oldest first.
#[derive(Default)]
pub(crate) struct SuspendedReceives(Mutex<Vec<Suspended>>);

impl SuspendedReceives {
    /// How many records after the first have been applied.
    pub(crate) fn resume_point(&self, token: u64) -> u64 {
        self.0.lock().iter().find(|it| it.token == token).map_or(0, |it| it.progress.applied_records)
    }

    /// Receives a stream that leaves out `skipped` records after its first.
    pub(crate) fn receive(
        &self,
        volume: &Volume,
        token: u64,
        skipped: u64,
        input: &mut dyn Read,
    ) -> Result<NamedVersion> {
        let mut frames = FrameReader::start(input)?;
        let header = Header::read(volume, &mut frames)?;
        let fits = |it: &mut Suspended| {
            (it.token, it.snapshot, it.progress.base, it.progress.applied_records)
                == (token, header.uuid, header.base, skipped)
        };
        let resumed = self.0.lock().extract_if(.., fits).next();
        // Any other attempt at this snapshot only takes space that this one needs.
        self.discard_if(volume, |it| it.snapshot == header.uuid);
        let mut receiver = match resumed {
            Some(suspended) => Receiver::resume(volume, suspended.progress),
            None if skipped == 0 => Receiver::start(volume, header.base)?,
            None => return Err(Error::new(libc::EAGAIN, "the part that was received has been discarded; try again")),
        };
        match receiver.apply_all(&mut frames) {
            Ok(()) => receiver.publish(frames, &header),
            Err(error) if frames.was_interrupted() => {
                self.0.lock().push(Suspended { token, snapshot: header.uuid, progress: receiver.suspend() });
                let mut excess = self.0.lock().len().saturating_sub(MAX_SUSPENDED);
                self.discard_if(volume, |_| excess.checked_sub(1).inspect(|&left| excess = left).is_some());
                Err(error)
            }
            Err(error) => Err(error),
        }
    }

    /// Gives up the receive with this token, or all of them.
    pub(crate) fn discard(&self, volume: &Volume, token: Option<u64>) {
        self.discard_if(volume, |it| token.is_none_or(|token| it.token == token));
    }

    fn discard_if(&self, volume: &Volume, condition: impl FnMut(&mut Suspended) -> bool) {
        let discarded: Vec<_> = self.0.lock().extract_if(.., condition).collect();
        discarded.into_iter().for_each(|it| drop(Hidden::reattach(volume, it.progress.version)));
    }
}
