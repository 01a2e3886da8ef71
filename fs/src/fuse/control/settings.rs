//! The settings of a version, as they travel between the command and the daemon.
#![allow(missing_docs, reason = "the fields are those of the type that they carry across")]

use serde::{Deserialize, Serialize};

use crate::Timestamp;

/// A new value for one setting.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Setting {
    Quota(Option<u64>),
    /// In seconds since 1970.
    Expires(Option<i64>),
    Protected(bool),
}

impl Setting {
    pub(crate) fn apply_all(changes: &[Self], settings: &mut crate::Settings) {
        for &change in changes {
            match change {
                Self::Quota(bytes) => settings.quota_bytes = bytes,
                Self::Expires(time) => settings.expires = time.map(|seconds| Timestamp { seconds, nanos: 0 }),
                Self::Protected(protected) => settings.protected = protected,
            }
        }
    }
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Settings {
    pub quota_bytes: Option<u64>,
    pub expires_seconds: Option<i64>,
    pub protected: bool,
}

impl From<crate::Settings> for Settings {
    fn from(crate::Settings { quota_bytes, expires, protected }: crate::Settings) -> Self {
        Self { quota_bytes, expires_seconds: expires.map(|time| time.seconds), protected }
    }
}
