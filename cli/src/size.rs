//! Sizes, as people write and read them.

const UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/// Parses a number of bytes, with an optional unit. `G`, `GB` and `GiB` all mean 1024³. The result is rounded down.
pub(crate) fn parse(text: &str) -> Result<u64, String> {
    let invalid = || "not a size; write bytes, or a number with K, M, G or T, such as 10G".to_string();
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit = unit.trim_start().to_ascii_uppercase();
    let power = match unit.as_bytes() {
        [] | [b'B'] => 0,
        [letter] | [letter, b'B' | b'I'] | [letter, b'I', b'B'] => {
            1 + b"KMGTP".iter().position(|known| known == letter).ok_or_else(invalid)?
        }
        _ => return Err(invalid()),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.contains('.') || whole.len() + fraction.len() == 0 || (power == 0 && !fraction.is_empty()) {
        return Err(invalid());
    }
    let unit_bytes = 1u64 << (10 * power);
    let fraction_bytes =
        fraction.bytes().rev().fold(0, |rest, digit| (u64::from(digit - b'0') * unit_bytes + rest) / 10);
    let whole_bytes = format!("0{whole}").parse::<u64>().ok().and_then(|whole| whole.checked_mul(unit_bytes));
    whole_bytes.and_then(|bytes| bytes.checked_add(fraction_bytes)).ok_or_else(|| "too large a size".into())
}

pub(crate) fn show(bytes: u64) -> String {
    match (bytes.max(1).ilog2() as usize / 10).min(UNITS.len() - 1) {
        0 => format!("{bytes} B"),
        power => format!("{:.1} {}", bytes as f64 / (1u64 << (10 * power)) as f64, UNITS[power]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_is_a_power_of_1024() {
        for text in ["10G", "10g", "10GiB", "10GB", "10gb", "10 GiB", "10Gi", "10240M", "10737418240", "10.0G"] {
            assert_eq!(parse(text), Ok(10 << 30), "{text}");
        }
        assert_eq!(parse("1.5T"), Ok(3 << 39));
        assert_eq!(parse(".1k"), Ok(102));
        assert_eq!(parse(&show(3 << 19)), Ok(3 << 19));
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "G", ".", "-1G", "+1G", "1.2.3G", "10X", "10GG", "1e9", "1.5", "1,5G", "10é", "99999999P"] {
            assert!(parse(text).is_err(), "{text}");
        }
        assert!(parse(&"9".repeat(100)).is_err());
    }
}
