//! A retention rule, and how it is written.

use std::fmt;
use std::str::FromStr;

use crate::{Error, Result, Timestamp};

const UNITS: [(char, u64); 5] = [('w', 7 * 86_400), ('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];
/// Other ways to write a unit, each also with an `s`.
const UNIT_WORDS: [&str; 9] = ["week", "wk", "day", "hour", "hr", "minute", "min", "second", "sec"];
/// How many snapshots the rules of one branch may keep together.
pub(crate) const MAX_KEPT: u32 = 4000;

/// Keeps `count` snapshots, `interval_seconds` apart. It is written like `5m:12`, with a unit of s, m, h, d or w.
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
            let (number, word) = interval.split_at(interval.find(|it: char| !it.is_ascii_digit())?);
            // A capital M could as well mean months.
            let word = Some(word).filter(|&word| word != "M")?.to_ascii_lowercase();
            let is_known = word.len() == 1 || UNIT_WORDS.contains(&word.strip_suffix('s').unwrap_or(&word));
            let &(_, unit) = UNITS.iter().find(|&&(letter, _)| is_known && word.starts_with(letter))?;
            Some(Self { interval_seconds: number.parse::<u64>().ok()?.checked_mul(unit)?, count: count.parse().ok()? })
        };
        parse().filter(Self::is_valid).ok_or_else(|| {
            let form = format!("an interval in s, m, h, d or w, a colon and a count from 1 to {MAX_KEPT}");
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
