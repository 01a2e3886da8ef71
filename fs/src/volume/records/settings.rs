//! The settings of a named version. Only an image with the feature `version-settings` has any.

use stratafs_engine::codec::{Decoder, Encode};
use stratafs_engine::{Compatibility, Feature, Result};

use super::{put_time, take_time};
use crate::Timestamp;

/// A release without it may read the image, but would ignore the settings if it wrote.
pub const VERSION_SETTINGS: Feature = Feature::new("version-settings", Compatibility::ReadOnly);

const HAS_QUOTA: u8 = 1;
const HAS_EXPIRY: u8 = 2;
const PROTECTED: u8 = 4;

/// The limits of a snapshot or a branch. The default has none, and a clone does not inherit its source's.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The most data, as stored, that a branch may hold alone. An operation that would add more gives `EDQUOT`.
    pub quota_bytes: Option<u64>,
    /// From this time on, [`delete_expired`](crate::Filesystem::delete_expired) deletes the version.
    pub expires: Option<Timestamp>,
    /// Deleting the version or rolling it back gives `EPERM`, and neither expiry nor retention rules delete it.
    pub protected: bool,
}

impl Settings {
    #[doc(hidden)]
    pub fn encode(&self) -> Vec<u8> {
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let Self { quota_bytes, expires, protected } = *self;
        let mut bytes = vec![
            flag(quota_bytes.is_some(), HAS_QUOTA) | flag(expires.is_some(), HAS_EXPIRY) | flag(protected, PROTECTED),
        ];
        quota_bytes.into_iter().for_each(|quota_bytes| bytes.put_varint(quota_bytes));
        expires.into_iter().for_each(|time| put_time(&mut bytes, time, Timestamp::default()));
        bytes
    }

    #[doc(hidden)]
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(bytes, "settings of a version");
        let flags = input.u8()?;
        input.require(flags <= HAS_QUOTA | HAS_EXPIRY | PROTECTED)?;
        let settings = Self {
            quota_bytes: (flags & HAS_QUOTA != 0).then(|| input.varint()).transpose()?,
            expires: (flags & HAS_EXPIRY != 0).then(|| take_time(&mut input, Timestamp::default())).transpose()?,
            protected: flags & PROTECTED != 0,
        };
        input.finish().map(|()| settings)
    }
}
