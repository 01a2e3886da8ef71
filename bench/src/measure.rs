//! Timing and memory, measured in the same way for every contender.

use std::time::Instant;
use std::{fs, io};

/// How many seconds `work` takes.
pub(crate) fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

pub(crate) fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    match samples.len() {
        0 => f64::NAN,
        count => f64::midpoint(samples[(count - 1) / 2], samples[count / 2]),
    }
}

/// The median of `trial(contender, round)` for each contender. They take turns, and a different one starts each round,
/// so that a change in the machine's speed falls on all alike.
pub(crate) fn alternate<C>(
    contenders: &mut [C],
    rounds: usize,
    mut trial: impl FnMut(&mut C, usize) -> f64,
) -> Vec<f64> {
    let mut samples = vec![Vec::new(); contenders.len()];
    for round in 0..rounds {
        for turn in 0..contenders.len() {
            let index = (round + turn) % contenders.len();
            samples[index].push(trial(&mut contenders[index], round));
        }
    }
    samples.into_iter().map(median).collect()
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

/// A random-looking number for each number, and never the same for two.
pub(crate) fn scatter(number: u64) -> u64 {
    (0..3).fold(number, |word, _| (word ^ (word >> 31)).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contenders_take_turns_and_each_gets_its_own_median() {
        let mut order = Vec::new();
        let medians = alternate(&mut [1.0, 10.0], 3, |&mut scale, round| {
            order.push(scale);
            scale * [9.0, 1.0, 2.0][round]
        });
        assert_eq!((medians, order), (vec![2.0, 20.0], vec![1.0, 10.0, 10.0, 1.0, 1.0, 10.0]));
    }
}
