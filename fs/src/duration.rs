//! Lengths of time, as people write them.

const DAY_SECONDS: u64 = 86_400;

/// The seconds in each unit, its letter or abbreviation, and the words for it, which may also end in an `s`.
const UNITS: [(u64, &str, &[&str]); 7] = [
    (1, "s", &["sec", "second"]),
    (60, "m", &["min", "minute"]),
    (3600, "h", &["hr", "hour"]),
    (DAY_SECONDS, "d", &["day"]),
    (7 * DAY_SECONDS, "w", &["wk", "week"]),
    (30 * DAY_SECONDS, "mo", &["mon", "month"]),
    (365 * DAY_SECONDS, "y", &["yr", "year"]),
];

/// Reads a length of time such as `5m`, `2 days`, `1.5h`, `1h30m` or `week`, and returns it in seconds.
///
/// A month is 30 days and a year 365. A lone capital `M` is refused, since it could mean minutes or months.
pub fn parse_duration(text: &str) -> Option<u64> {
    let mut rest = text.trim();
    if let Some(seconds) = unit_seconds(rest) {
        return Some(seconds);
    }
    let mut total = 0_u64;
    loop {
        let (number, after) = rest.split_at(rest.find(|it: char| !it.is_ascii_digit() && it != '.')?);
        let after = after.trim_start();
        let (unit, after) = after.split_at(after.find(|it: char| !it.is_ascii_alphabetic()).unwrap_or(after.len()));
        total = total.checked_add(times(number, unit_seconds(unit)?)?)?;
        if after.is_empty() {
            return Some(total);
        }
        rest = after;
    }
}

fn unit_seconds(word: &str) -> Option<u64> {
    let word = Some(word).filter(|&word| word != "M")?.to_ascii_lowercase();
    let singular = word.strip_suffix('s').unwrap_or(&word);
    UNITS.iter().find(|(_, letter, words)| word == *letter || words.contains(&singular)).map(|&(seconds, ..)| seconds)
}

/// Multiplies a decimal number by a unit, if that gives whole seconds.
fn times(number: &str, unit_seconds: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let scaled = format!("{whole}{fraction}").parse::<u64>().ok()?.checked_mul(unit_seconds)?;
    let scale = 10_u64.checked_pow(fraction.len().try_into().ok()?)?;
    scaled.is_multiple_of(scale).then_some(scaled / scale)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_are_read_and_doubtful_ones_refused() {
        for text in ["90m", "90 Minutes", " 1.5h", "1h30m", "1H30min", "5400s"] {
            assert_eq!(parse_duration(text), Some(5400), "{text}");
        }
        assert_eq!(["week", "1month", "2y"].map(parse_duration), [7, 30, 730].map(|days| Some(days * DAY_SECONDS)));
        for text in
            ["", "5", "1M", "5ms", "0.5s", "1h 30m", "1h30", "1hm", "-1h", "1.2.3h", ".h", "1é", "999999999999999y"]
        {
            assert_eq!(parse_duration(text), None, "{text}");
        }
    }
}
