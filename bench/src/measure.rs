//! Timing and memory, measured in the same way for every contender.

use std::time::Instant;
use std::{fs, io};

/// How many seconds `work` takes.
pub(crate) fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// The resident memory of this process, after the allocator has given back what it can.
pub(crate) fn resident_bytes() -> io::Result<u64> {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code)]
    // SAFETY: the call only returns free pages to the system.
    unsafe {
        libc::malloc_trim(0);
    }
    reported_bytes("/proc/self/smaps_rollup", "Rss:")
}

fn reported_bytes(path: &str, label: &str) -> io::Result<u64> {
    let report = fs::read_to_string(path)?;
    let kib = report.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse::<u64>().ok());
    kib.map(|kib| kib << 10).ok_or_else(|| io::Error::other(format!("{path} has no line {label}")))
}

pub(crate) struct Trial<T> {
    pub(crate) outcome: T,
    pub(crate) seconds: f64,
    /// How far resident memory rose above where it began.
    pub(crate) peak_mib: f64,
}

pub(crate) fn with_peak_memory<T>(work: impl FnOnce() -> crate::Result<T>) -> crate::Result<Trial<T>> {
    let before = resident_bytes()?;
    // This resets the kernel's record of the peak.
    fs::write("/proc/self/clear_refs", "5")?;
    let start = Instant::now();
    let outcome = work()?;
    let seconds = start.elapsed().as_secs_f64();
    let peak_bytes = reported_bytes("/proc/self/status", "VmHWM:")?.saturating_sub(before);
    Ok(Trial { outcome, seconds, peak_mib: peak_bytes as f64 / f64::from(1 << 20) })
}

/// A bijective hash: it turns consecutive numbers into distinct random-looking ones.
pub(crate) fn scatter(number: u64) -> u64 {
    (0..3).fold(number, |word, _| (word ^ (word >> 31)).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}
