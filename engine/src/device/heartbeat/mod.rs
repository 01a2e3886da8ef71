//! Multi-mount protection: a heartbeat on the device keeps a second host away from a shared image.
//!
//! Storage has no compare-and-swap, and the hosts' clocks need not agree. So the protocol uses only reads and writes of
//! one block, and durations that each host measures for itself.
//!
//! To claim an image:
//!
//! 1. Read the block. Unless it says that the image is free, watch it. If it changes, the holder is alive and the claim
//!    is refused. If it stays the same for [`Timing::takeover`], the holder's lease has run out.
//! 2. Write a new claim, wait for [`Timing::settle`], and read it back. Of several hosts that race, the last to write
//!    wins (Fischer's mutual exclusion).
//! 3. That is sound only if the write followed the last read within `settle`. A host that was slower may have
//!    overwritten a winner who has already begun to work, so it goes back to step 1 and waits out that winner's lease.
//!
//! The holder then renews its [`lease`], and may use the device only while that lasts.

mod guarded;
mod lease;
mod record;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

pub(super) use guarded::GuardedDevice;
use lease::Lease;
pub use record::Holder;
use record::Record;

use super::header::{COPIES, Header, read_block, write_block};
use super::{AlignedBuf, Device, ImageError};

/// The heartbeat follows the first header, in the MiB that the engine leaves unused.
const HEARTBEAT_BLOCK: u64 = 1;
const UNUSED_BYTES: usize = 1 << 20;
const CLAIM_ATTEMPTS: usize = 2;

/// Is told, once, that a holder has fallen silent, and how much longer it will be waited for.
pub type WaitObserver<'a> = dyn Fn(Option<&Holder>, Duration) + 'a;

/// The durations of the protocol. Every host must use the same, so they are part of the format.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    /// The pause between two heartbeats.
    beat: Duration,
    /// How long a claim must stand before it counts.
    settle: Duration,
    /// How long after the start of its last heartbeat a holder may still begin a request.
    lease: Duration,
    /// How long a heartbeat must stand still before another host takes over. What this and `settle` have over `lease`
    /// is the time that the old holder's last requests have to reach the storage.
    takeover: Duration,
}

impl Timing {
    pub(super) const STANDARD: Self = Self {
        beat: Duration::from_secs(1),
        settle: Duration::from_secs(2),
        lease: Duration::from_secs(15),
        takeover: Duration::from_secs(20),
    };
}

/// The time since boot. Unlike `Instant`, it includes the time that the machine was suspended.
fn now() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or(Duration::MAX)
}

/// The heartbeat block as one read found it.
struct Sighting {
    block: AlignedBuf,
    read_started: Duration,
}

impl Sighting {
    fn of(device: &dyn Device) -> io::Result<Self> {
        let read_started = now();
        Ok(Self { block: read_block(device, HEARTBEAT_BLOCK)?, read_started })
    }

    fn record(&self) -> Option<Record> {
        Record::decode(&self.block)
    }

    /// A damaged block may have belonged to a holder that is still writing, so it does not count as free.
    fn is_free(&self) -> bool {
        self.record().is_some_and(|record| !record.is_held)
    }

    fn holder(&self) -> Option<Holder> {
        self.record().map(|record| record.holder)
    }
}

/// Claims a device that is being formatted, and so has no holder.
pub(super) fn start(device: Arc<dyn Device>, timing: Timing) -> Result<GuardedDevice, ImageError> {
    require_uncached(&*device)?;
    let (claim, started) = (Record::new_claim()?, now());
    write_block(&*device, HEARTBEAT_BLOCK, &claim.encode())?;
    Ok(GuardedDevice::start(Lease::held(device, timing, claim, started))?)
}

/// Claims a shared image, or fails with the name of its holder.
pub(super) fn claim(
    device: Arc<dyn Device>,
    timing: Timing,
    on_wait: &WaitObserver<'_>,
) -> Result<GuardedDevice, ImageError> {
    require_still_ours(&*device)?;
    for _ in 0..CLAIM_ATTEMPTS {
        let claim = Record::new_claim()?;
        let vacant_at = wait_until_vacant(&*device, timing, on_wait)?.read_started;
        write_block(&*device, HEARTBEAT_BLOCK, &claim.encode())?;
        if now().saturating_sub(vacant_at) >= timing.settle {
            continue;
        }
        sleep(timing.settle);
        let settled = Sighting::of(&*device)?;
        if settled.record().as_ref() != Some(&claim) {
            return Err(ImageError::InUse(settled.holder()));
        }
        return Ok(GuardedDevice::start(Lease::held(device, timing, claim, vacant_at))?);
    }
    Err(ImageError::TooSlowToShare)
}

/// For a reader that must not write: fails if the image is held, and makes reads fail once a host claims it.
pub(super) fn watch(
    device: Arc<dyn Device>,
    timing: Timing,
    on_wait: &WaitObserver<'_>,
) -> Result<GuardedDevice, ImageError> {
    let vacant = wait_until_vacant(&*device, timing, on_wait)?.record();
    Ok(GuardedDevice::start(Lease::watching(device, timing, vacant))?)
}

/// Step 1 of a claim. Returns the read that showed the image to be free, or its holder to be gone.
fn wait_until_vacant(device: &dyn Device, timing: Timing, on_wait: &WaitObserver<'_>) -> Result<Sighting, ImageError> {
    require_uncached(device)?;
    let first = Sighting::of(device)?;
    if first.is_free() {
        return Ok(first);
    }
    let (first_seen, mut has_told) = (now(), false);
    loop {
        sleep(timing.beat / 4);
        let latest = Sighting::of(device)?;
        if latest.is_free() {
            return Ok(latest);
        }
        if latest.block[..] != first.block[..] {
            return Err(ImageError::InUse(latest.holder().or_else(|| first.holder())));
        }
        let silence = latest.read_started.saturating_sub(first_seen);
        if silence >= timing.takeover {
            return Ok(latest);
        }
        // A holder that has only just claimed the image is silent while its claim settles.
        if silence >= timing.settle + 2 * timing.beat && !std::mem::replace(&mut has_told, true) {
            on_wait(first.holder().as_ref(), timing.takeover - silence);
        }
    }
}

/// A read from this host's page cache would never show another host's heartbeat.
fn require_uncached(device: &dyn Device) -> Result<(), ImageError> {
    if device.is_cached() { Err(ImageError::CachedStorage) } else { Ok(()) }
}

/// The second header can outlive the image, if the device is formatted with another filesystem. A claim must not
/// write into that filesystem, which is recognised by having put something in the first MiB.
fn require_still_ours(device: &dyn Device) -> Result<(), ImageError> {
    let has_header = read_block(device, COPIES[0]).is_ok_and(|block| matches!(Header::decode(&block), Ok(Some(_))));
    if has_header || Sighting::of(device)?.record().is_some() {
        return Ok(());
    }
    let mut start = AlignedBuf::for_overwrite(UNUSED_BYTES);
    device.read(&mut [(0, &mut start)])?;
    if start.iter().all(|&byte| byte == 0) { Ok(()) } else { Err(ImageError::Overwritten) }
}
