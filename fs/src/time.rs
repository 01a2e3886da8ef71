//! Times, and where the present one comes from.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub(crate) const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// A moment, counted from the start of 1970 in UTC.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Timestamp {
    /// Whole seconds, rounded down, so negative before 1970.
    pub seconds: i64,
    /// Nanoseconds after `seconds`: less than 10⁹.
    pub nanos: u32,
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = i128::from(NANOS_PER_SECOND);
        Self { seconds: nanos.div_euclid(second) as i64, nanos: nanos.rem_euclid(second) as u32 }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 { UNIX_EPOCH - seconds } else { UNIX_EPOCH + seconds };
        whole.checked_add(Duration::from_nanos(time.nanos.into())).unwrap_or(whole)
    }
}

/// Tells the time. Any function that returns a [`Timestamp`] is one.
pub trait Clock: Send + Sync {
    /// The present moment.
    fn now(&self) -> Timestamp;
}

impl<F: Fn() -> Timestamp + Send + Sync> Clock for F {
    fn now(&self) -> Timestamp {
        self()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_of_any_year_survive_conversion() {
        for seconds in [i64::MIN, -1, 0, 1 << 31, i64::MAX] {
            for nanos in [0, 1, NANOS_PER_SECOND - 1] {
                let time = Timestamp { seconds, nanos };
                assert_eq!(Timestamp::from(SystemTime::from(time)), time);
            }
        }
    }
}
