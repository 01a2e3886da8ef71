//! A retention rule, and how it is written.

use std::fmt;
use std::str::FromStr;

use crate::{Error, Result, Timestamp, parse_duration};

/// The units in which a rule is shown.
const UNITS: [(char, u64); 5] = [('w', 7 * 86_400), ('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];
/// Intervals that have a word of their own.
const ADVERBS: [(&str, &str); 7] = [
    ("minutely", "1m"),
    ("hourly", "1h"),
    ("daily", "1d"),
    ("weekly", "1w"),
    ("monthly", "1mo"),
    ("yearly", "1y"),
    ("annually", "1y"),
];
/// How many snapshots the rules of one branch may keep together.
pub(crate) const MAX_KEPT: u32 = 4000;

/// Keeps `count` snapshots, `interval_seconds` apart. It is written like `5m:12`, with a unit of s, m, h, d, w,
/// month or y, or like `hourly:24`.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub struct Rule {
    /// The time between snapshots.
    pub interval_seconds: u64,
    /// How many are kept.
    pub count: u32,
}

impl Rule {
    /// Whether the numbers are in range shows when the rule is [set](crate::Filesystem::set_retention).
    pub const fn new(interval_seconds: u64, count: u32) -> Self {
        Self { interval_seconds, count }
    }

    pub(crate) fn is_valid(&self) -> bool {
        (1..=u32::MAX.into()).contains(&self.interval_seconds) && (1..=MAX_KEPT).contains(&self.count)
    }

    /// The number of the period that `time` lies in. Periods are as long as the interval, and counted from 1970.
    pub(crate) fn period(&self, time: Timestamp) -> i64 {
        time.seconds.div_euclid(self.interval_seconds as i64)
    }
}

impl FromStr for Rule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (interval, count) = text.split_once(':')?;
            let adverb = ADVERBS.iter().find(|(word, _)| interval.trim().eq_ignore_ascii_case(word));
            let interval_seconds = parse_duration(adverb.map_or(interval, |&(_, meaning)| meaning))?;
            Some(Self { interval_seconds, count: count.trim().parse().ok()? })
        };
        parse().filter(Self::is_valid).ok_or_else(|| {
            let form = format!("an interval in s, min, h, d, w, month or y, a colon and a count from 1 to {MAX_KEPT}");
            Error::new(libc::EINVAL, format!("{text:?} is not a rule: write {form}, such as 5m:12"))
        })
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (unit, size) =
            UNITS.into_iter().find(|&(_, size)| self.interval_seconds.is_multiple_of(size)).unwrap_or(UNITS[4]);
        write!(f, "{}{unit}:{}", self.interval_seconds / size, self.count)
    }
}
