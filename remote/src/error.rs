//! What can go wrong with a store.

use std::fmt::Display;

use stratafs_fs::Escaped;

/// The result of an operation on a store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on a store failed. It displays as one line, which holds no secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL or the environment does not describe a store that can be used.
    #[error("{0}")]
    Setup(String),
    /// A request failed, also when it was retried. A transfer that stops for this reason can be resumed.
    #[error("{0}")]
    Request(String),
    /// An object is missing or is not what was written.
    #[error("the object {object} {fault}")]
    Damaged {
        /// Its name within the store.
        object: String,
        /// What is wrong with it.
        fault: Fault,
    },
    /// The records of a snapshot pass their checksums, but cannot be decoded or contradict each other.
    #[error("the stored snapshot is not valid: {0}")]
    Invalid(&'static str),
    /// Nothing has been pushed to the URL.
    #[error("there is no store here: nothing has been pushed to this URL")]
    NoStore,
    /// A later release wrote the store.
    #[error("the store has layout version {0}, which this release cannot read")]
    NewerLayout(u32),
    /// The store is encrypted, and no key was given.
    #[error("the store is encrypted: give its key with --key-file")]
    KeyNeeded,
    /// A key was given, and the store is not encrypted.
    #[error("the store is not encrypted, so it takes no key; use another URL for an encrypted store")]
    NotEncrypted,
    /// The key does not open the store.
    #[error("the key is wrong, or the object config has been altered")]
    WrongKey,
    /// No stored snapshot has this name.
    #[error("the store has no snapshot \"{}\"", Escaped(.0))]
    NoSuchSnapshot(Vec<u8>),
    /// The snapshot was deleted from the store while it was being pulled.
    #[error("the snapshot \"{}\" was deleted from the store during the pull", Escaped(.0))]
    Deleted(Vec<u8>),
    /// Another stored snapshot has this name.
    #[error("the store has a different snapshot named \"{}\"; rename this one, or delete that one", Escaped(.0))]
    NameTaken(Vec<u8>),
    /// Another command changed the store in a way that stops this one. Running it again is safe.
    #[error("{0}; try again")]
    Overtaken(&'static str),
    /// A snapshot was deleted, but pruning failed. That has harmed no other.
    #[error("the snapshot is deleted, but its space is not freed yet: {0}")]
    NotPruned(#[source] Box<Error>),
    /// The local image failed, or refused what it was given.
    #[error(transparent)]
    Image(#[from] stratafs_fs::Error),
}

/// What is wrong with an object.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// It does not exist.
    #[error("is missing")]
    Missing,
    /// It is shorter than it was written.
    #[error("is cut short")]
    Cut,
    /// Its bytes have changed, or are those of another object.
    #[error("is damaged or has been altered")]
    Altered,
    /// It is a sound pack that does not hold a range which a snapshot refers to.
    #[error("lacks data that a snapshot needs")]
    Incomplete,
}

impl Fault {
    pub(crate) fn of(self, object: impl Display) -> Error {
        Error::Damaged { object: object.to_string(), fault: self }
    }
}

impl Error {
    /// Whether the store's contents are at fault, so that trying again would not help.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::Invalid(_))
    }
}

/// The result of the engine's decoder, which this crate's records are read with.
pub(crate) type Decoded<T> = stratafs_engine::Result<T>;

/// Decodes all of `bytes`, which have passed their checksum.
pub(crate) fn decode<'a, T>(
    bytes: &'a [u8],
    take: impl FnOnce(&mut stratafs_engine::codec::Decoder<'a>) -> Decoded<T>,
) -> Result<T> {
    let mut input = stratafs_engine::codec::Decoder::new(bytes, "stored record");
    let value = take(&mut input).and_then(|value| input.finish().map(|()| value));
    value.map_err(|_| Error::Invalid("a record is malformed"))
}

/// Separates damage, which the caller means to tolerate, from other failures.
pub(crate) fn catch_damage<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(error) if !error.is_damage() => Err(error),
        outcome => Ok(outcome),
    }
}
