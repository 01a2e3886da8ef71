//! `set`: shows or changes the quota, the expiry and the protection of a version.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use clap::Args;
use jiff::Timestamp;
use serde_json::json;
use stratafs_fs::control::{Command, Setting, Settings};
use stratafs_fs::parse_duration;

use crate::failure::{Failure, Outcome, shown};
use crate::locate::Mounted;
use crate::{output, size};

const KEYS: &str = "quota=SIZE, expires=DURATION or protected=yes";

/// Show or change a version's quota, expiry and protection
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs set idea quota=2G expires=3d\n  stratafs set release protected=yes")]
pub(crate) struct Set {
    /// Any version [default: the current version]
    #[arg(value_name = "VERSION")]
    version: Option<OsString>,
    /// quota=SIZE, expires=DURATION or protected=yes; the value `none` clears one
    #[arg(value_name = "KEY=VALUE")]
    settings: Vec<OsString>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Set {
    pub(crate) fn run(mut self) -> Outcome {
        let is_setting =
            |word: &mut OsString| word.as_encoded_bytes().contains(&b'=') && Mounted::version(Path::new(word)).is_err();
        self.settings.splice(..0, self.version.take_if(is_setting));
        let parse = |word: &OsString| {
            parse_setting(&word.to_string_lossy())
                .map_err(|cause| Failure::usage(format!("{}: {cause}", shown(Path::new(word)))))
        };
        let changes = self.settings.iter().map(parse).collect::<Outcome<_>>()?;
        let (mount, version) = Mounted::version_or_current(self.version.as_deref().map(Path::new))?;
        let Settings { quota_bytes, expires_seconds, protected } =
            mount.ask("setting", &Command::Set { version, changes })?;
        let expires = expires_seconds.map(output::time);
        if self.json {
            let settings = json!({ "quota_bytes": quota_bytes, "expires": expires, "protected": protected });
            return output::print_lines(&settings.to_string());
        }
        let [quota, expires] = [quota_bytes.map(exact_size), expires].map(|value| value.unwrap_or("none".into()));
        let protected = if protected { "yes" } else { "no" };
        output::print_lines(&format!("quota={quota}\nexpires={expires}\nprotected={protected}"))
    }
}

// The options of the commands that make a branch. A doc comment would replace their own help.
#[derive(Args)]
pub(crate) struct BranchLimits {
    /// The most data that the branch may hold alone
    #[arg(long, value_name = "SIZE", value_parser = parse_quota)]
    quota: Option<Setting>,
    /// Delete the branch after this long, such as 30m or 2d, once nothing uses it
    #[arg(long, value_name = "DURATION", value_parser = parse_expiry)]
    expires: Option<Setting>,
}

impl BranchLimits {
    pub(crate) fn settings(&self) -> Vec<Setting> {
        self.quota.into_iter().chain(self.expires).collect()
    }
}

fn parse_setting(word: &str) -> Result<Setting, String> {
    let (key, value) = word.split_once('=').ok_or_else(|| format!("not a setting; write {KEYS}"))?;
    match &*key.trim().to_ascii_lowercase() {
        "quota" => parse_quota(value),
        "expires" | "expire" | "expiry" => parse_expiry(value),
        "protected" | "protect" => match &*value.trim().to_ascii_lowercase() {
            "yes" | "y" | "true" | "on" | "1" => Ok(Setting::Protected(true)),
            "no" | "n" | "false" | "off" | "0" | "none" => Ok(Setting::Protected(false)),
            _ => Err("write protected=yes or protected=no".into()),
        },
        _ => Err(format!("no such setting; write {KEYS}")),
    }
}

fn means_none(text: &str) -> bool {
    ["none", "off", "no", "never", "unlimited"].iter().any(|word| text.trim().eq_ignore_ascii_case(word))
}

fn parse_quota(text: &str) -> Result<Setting, String> {
    (!means_none(text)).then(|| size::parse(text)).transpose().map(Setting::Quota)
}

fn parse_expiry(text: &str) -> Result<Setting, String> {
    (!means_none(text)).then(|| deadline(text.trim(), Timestamp::now())).transpose().map(Setting::Expires)
}

/// The second in which a duration from `now` has passed. A time in RFC 3339, as `set` prints it, stands for itself.
fn deadline(text: &str, now: Timestamp) -> Result<i64, String> {
    let after_duration = || {
        // A number alone is seconds, as for sleep(1).
        let seconds = text.parse().ok().or_else(|| parse_duration(&text.replace(' ', "")))?;
        now.checked_add(Duration::from_secs(seconds)).ok()
    };
    let time = text.parse().ok().or_else(after_duration).ok_or("not a duration; write it like 90s, 30m, 12h or 7d")?;
    if time <= now {
        return Err("not in the future; `none` clears an expiry, and `stratafs delete` deletes at once".into());
    }
    Ok(time.as_second() + i64::from(time.subsec_nanosecond() > 0))
}

/// A size in the largest unit that loses nothing, so that it can be set again.
fn exact_size(bytes: u64) -> String {
    let power = if bytes == 0 { 0 } else { (bytes.trailing_zeros() as usize / 10).min(5) };
    format!("{}{}", bytes >> (10 * power), ["", "K", "M", "G", "T", "P"][power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_people_write_them() {
        let seconds = |text| deadline(text, Timestamp::UNIX_EPOCH);
        for text in ["90m", "1h30m", "1h 30min", "1.5h", "5400", "5400s", "90 minutes", "1970-01-01T01:30:00Z"] {
            assert_eq!(seconds(text), Ok(5400), "{text}");
        }
        for text in ["7d", "7D", "1w", "7 days", "1week", "168H"] {
            assert_eq!(seconds(text), Ok(7 * 86_400), "{text}");
        }
        for text in ["", "0", "0s", "-1h", "1h ago", "1M", "soon", "1x", "99999999999999999999d"] {
            assert!(seconds(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_printed_quota_can_be_set_again() {
        for bytes in [0, 1, 1536, 3 << 29, 1 << 62] {
            assert_eq!(parse_setting(&format!("QUOTA={}", exact_size(bytes))), Ok(Setting::Quota(Some(bytes))));
        }
        assert_eq!(parse_setting("quota=None"), Ok(Setting::Quota(None)));
    }
}
