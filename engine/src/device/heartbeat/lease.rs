//! The right to use a shared device, and its renewal.
//!
//! A heartbeat reads the block, checks that it still holds this claim, and writes it with a higher count. If that ends
//! before the lease does, no other host can have seen the block stand still for long enough to take over, and the lease
//! is extended from the time when the heartbeat *began*.
//!
//! Invariant: a lease that has ended never starts again. A holder that was frozen for too long cannot know what
//! happened meanwhile, so it stops even if nobody has taken over.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::{Device, HEARTBEAT_BLOCK, Holder, Record, Sighting, Timing, now};
use crate::BLOCK_BYTES;

/// Why a shared image may not be used any more.
#[derive(Clone, Debug, thiserror::Error)]
enum End {
    #[error("the heartbeat stood still for over {0} seconds, so another host may have the image; mount it again")]
    Expired(u64),
    #[error("{0} has taken the image over")]
    Taken(Holder),
    #[error("the heartbeat has been overwritten, so another host may have the image")]
    Overwritten,
    #[error(transparent)]
    Failed(Arc<io::Error>),
    #[error("the image has been closed")]
    Closed,
}

pub(super) struct Lease {
    pub(super) device: Arc<dyn Device>,
    pub(super) timing: Timing,
    /// What the block should hold. `None` for a watcher that found it damaged.
    expected: Mutex<Option<Record>>,
    /// `None` for a watcher, which holds nothing that could expire.
    expires: Option<Mutex<Duration>>,
    end: OnceLock<End>,
    /// The kernel reports a lost write to one flush only. If that is the heartbeat's, the engine's must fail too.
    flushing: Mutex<()>,
}

impl Lease {
    /// The lease of a claim that was made at the time `claimed`.
    pub(super) fn held(device: Arc<dyn Device>, timing: Timing, claim: Record, claimed: Duration) -> Self {
        let expires = Some(Mutex::new(claimed.saturating_add(timing.lease)));
        Self { expires, ..Self::watching(device, timing, Some(claim)) }
    }

    /// The right to read for as long as the block holds `vacant`.
    pub(super) fn watching(device: Arc<dyn Device>, timing: Timing, vacant: Option<Record>) -> Self {
        let (end, flushing) = Default::default();
        Self { device, timing, expected: Mutex::new(vacant), expires: None, end, flushing }
    }

    pub(super) fn is_held(&self) -> bool {
        self.expires.is_some()
    }

    /// Fails, with the reason, if the lease has ended.
    pub(super) fn check(&self) -> io::Result<()> {
        match self.end.get() {
            Some(end) => Err(io::Error::other(end.clone())),
            None if self.expires.as_ref().is_some_and(|expires| *expires.lock() <= now()) => {
                Err(self.end_with(End::Expired(self.timing.lease.as_secs())))
            }
            None => Ok(()),
        }
    }

    /// Flushes the device. Success means that the lease lasted until the writes were durable.
    pub(super) fn flush(&self) -> io::Result<()> {
        let _turn = self.flushing.lock();
        self.check()?;
        self.device.flush().map_err(|error| self.end_with(End::Failed(error.into())))?;
        self.check()
    }

    /// One heartbeat, or one look by a watcher. Fails only if the lease has ended.
    pub(super) fn renew(&self) -> io::Result<()> {
        self.beat(true)
    }

    /// Ends the lease, and marks the image as free if it was still held. No request may be under way.
    pub(super) fn release(&self) -> io::Result<()> {
        let outcome = if self.is_held() && self.check().is_ok() { self.beat(false) } else { Ok(()) };
        self.end_with(End::Closed);
        outcome
    }

    fn beat(&self, keeps_holding: bool) -> io::Result<()> {
        let mut expected = self.expected.lock();
        let sighting = Sighting::of(&*self.device);
        self.check()?;
        // After a failed read, the next heartbeat may still come in time.
        let Ok(sighting) = sighting else { return Ok(()) };
        if sighting.record() != *expected {
            return Err(self.end_with(sighting.holder().map_or(End::Overwritten, End::Taken)));
        }
        let (Some(expires), Some(claim)) = (&self.expires, expected.as_mut()) else { return Ok(()) };
        (claim.beats, claim.is_held) = (claim.beats + 1, keeps_holding);
        let block = claim.encode();
        self.check()?;
        let written = self.device.write(&[(HEARTBEAT_BLOCK * BLOCK_BYTES as u64, &block)]);
        written.map_err(|error| self.end_with(End::Failed(error.into())))?;
        // Until it is flushed, the heartbeat may sit in a cache that other hosts do not see.
        self.flush()?;
        *expires.lock() = sighting.read_started.saturating_add(self.timing.lease);
        Ok(())
    }

    /// Returns the first reason for the end, since later ones are its consequences.
    fn end_with(&self, end: End) -> io::Error {
        io::Error::other(self.end.get_or_init(|| end).clone())
    }
}
