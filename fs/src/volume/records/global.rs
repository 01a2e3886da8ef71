//! The keys and values that belong to no version: names of versions, counters, and work to resume after a crash.

use stratafs_engine::codec::{Decoder, Encode};
use stratafs_engine::{Object, Result, Version};
use uuid::Uuid;

use super::codec::{
    checked_handle, encode_number, put_time, take_handle, take_name, take_ordered_handle, take_ordered_inode, take_time,
};
use crate::{Handle, Rule, Timestamp, VersionKind};

/// A key in [`Version::GLOBAL`].
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum GlobalKey<'a> {
    /// Holds the number [`FORMAT`](super::FORMAT).
    Format,
    /// Holds a number greater than that of any inode.
    InodeLease,
    /// Holds the number of the handle last given out.
    LastHandle,
    /// Holds a [`NameRecord`].
    Name(&'a [u8]),
    /// Holds a [`VersionRecord`].
    Named(VersionKind, Handle),
    /// A snapshot whose version or anchor this is. Holds nothing.
    SnapshotAt(Version, Handle),
    /// Holds the number of the handle of the snapshot with this UUID.
    Uuid(Uuid),
    /// A version that is being built, and is retired if a crash comes before its name. Holds nothing.
    Hidden(Version),
    /// An inode of a branch that [needs cleanup](super::Inode::needs_cleanup). Holds nothing.
    OrphanList(Handle, Object),
    /// Holds the [`RetentionRecord`] of a branch.
    Retention(Handle),
    /// Holds the [`Settings`](super::Settings) of a version, unless they are the default.
    Settings(Handle),
    /// A snapshot that the rules of a branch took. Holds nothing.
    Automatic { branch: Handle, snapshot: Handle },
    /// A state that has one pin because some version has it as a merge parent. Holds nothing.
    Pinned(Version),
    /// Holds the [`FingerprintsRecord`].
    Fingerprints,
}

fn kind_code(kind: VersionKind) -> u8 {
    match kind {
        VersionKind::Snapshot => b's',
        VersionKind::Branch => b'b',
    }
}

fn take_version_kind(input: &mut Decoder<'_>) -> Result<VersionKind> {
    match input.u8()? {
        b's' => Ok(VersionKind::Snapshot),
        b'b' => Ok(VersionKind::Branch),
        _ => Err(input.malformed()),
    }
}

impl<'a> GlobalKey<'a> {
    pub fn encode(self) -> Vec<u8> {
        let numbers = |head: &[u8], numbers: &[u64]| {
            let mut key = head.to_vec();
            numbers.iter().for_each(|&number| key.put_ordered(number));
            key
        };
        match self {
            Self::Fingerprints => b"D".to_vec(),
            Self::Format => b"F".to_vec(),
            Self::InodeLease => b"I".to_vec(),
            Self::LastHandle => b"C".to_vec(),
            Self::Name(name) => [b"N", name].concat(),
            Self::Named(kind, handle) => numbers(&[b'H', kind_code(kind)], &[handle.0.into()]),
            Self::SnapshotAt(version, handle) => numbers(b"V", &[version.0, handle.0.into()]),
            Self::Uuid(uuid) => [b"U", &uuid.as_bytes()[..]].concat(),
            Self::Hidden(version) => numbers(b"X", &[version.0]),
            Self::OrphanList(handle, inode) => numbers(b"O", &[handle.0.into(), inode.0]),
            Self::Retention(handle) => numbers(b"R", &[handle.0.into()]),
            Self::Settings(handle) => numbers(b"S", &[handle.0.into()]),
            Self::Automatic { branch, snapshot } => numbers(b"A", &[branch.0.into(), snapshot.0.into()]),
            Self::Pinned(state) => numbers(b"M", &[state.0]),
        }
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut decoder = Decoder::new(bytes, "global key");
        let input = &mut decoder;
        let key = match input.u8()? {
            b'D' => Self::Fingerprints,
            b'F' => Self::Format,
            b'I' => Self::InodeLease,
            b'C' => Self::LastHandle,
            b'N' => Self::Name(take_name(input)?),
            b'H' => Self::Named(take_version_kind(input)?, take_ordered_handle(input)?),
            b'V' => Self::SnapshotAt(Version(input.ordered()?), take_ordered_handle(input)?),
            b'U' => Self::Uuid(Uuid::from_bytes(input.array()?)),
            b'X' => Self::Hidden(Version(input.ordered()?)),
            b'O' => Self::OrphanList(take_ordered_handle(input)?, take_ordered_inode(input)?),
            b'R' => Self::Retention(take_ordered_handle(input)?),
            b'S' => Self::Settings(take_ordered_handle(input)?),
            b'A' => Self::Automatic { branch: take_ordered_handle(input)?, snapshot: take_ordered_handle(input)? },
            b'M' => Self::Pinned(Version(input.ordered()?)),
            _ => return Err(input.malformed()),
        };
        decoder.finish().map(|()| key)
    }
}

/// What the name of a version stands for.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct NameRecord {
    pub kind: VersionKind,
    pub handle: Handle,
}

impl NameRecord {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![kind_code(self.kind)];
        bytes.put_varint(self.handle.0.into());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(bytes, "name of a version");
        let record = Self { kind: take_version_kind(&mut input)?, handle: take_handle(&mut input)? };
        input.finish().map(|()| record)
    }
}

/// A snapshot or a branch.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct VersionRecord {
    /// No two names share one. A branch's is a leaf.
    pub version: Version,
    /// For a snapshot that has a leaf of its own: the state of its branch from which that leaf was cloned.
    pub anchor: Option<Version>,
    pub uuid: Uuid,
    pub created: Timestamp,
    /// The branch whose rules took this snapshot, and may delete it.
    pub automatic_for: Option<Handle>,
    pub name: Vec<u8>,
}

impl VersionRecord {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(48 + self.name.len());
        bytes.put_varint(self.version.0);
        bytes.put_varint(self.anchor.map_or(0, |anchor| anchor.0));
        bytes.extend_from_slice(self.uuid.as_bytes());
        put_time(&mut bytes, self.created, Timestamp::default());
        bytes.put_varint(self.automatic_for.map_or(0, |branch| branch.0.into()));
        bytes.extend_from_slice(&self.name);
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let input = &mut Decoder::new(bytes, "record of a version");
        let version = Version(input.varint()?);
        input.require(version != Version::GLOBAL)?;
        Ok(Self {
            version,
            anchor: Some(Version(input.varint()?)).filter(|&anchor| anchor != Version::GLOBAL),
            uuid: Uuid::from_bytes(input.array()?),
            created: take_time(input, Timestamp::default())?,
            automatic_for: match input.varint()? {
                0 => None,
                number => Some(checked_handle(input, number)?),
            },
            name: take_name(input)?.to_vec(),
        })
    }
}

/// Where dedup keeps its index.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct FingerprintsRecord {
    /// A root that has no name, and holds nothing else.
    pub version: Version,
    /// Every block whose birth, the sequence number of its write, is lower than this has been examined.
    pub first_new_birth: u64,
}

impl FingerprintsRecord {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_varint(self.version.0);
        bytes.put_varint(self.first_new_birth);
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(bytes, "record of the fingerprint index");
        let record = Self { version: Version(input.varint()?), first_new_birth: input.varint()? };
        input.finish().map(|()| record)
    }
}

/// The rules by which a branch is snapshotted.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct RetentionRecord(pub Vec<Rule>);

impl RetentionRecord {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for rule in &self.0 {
            bytes.put_varint(rule.interval_seconds);
            bytes.put_varint(rule.count.into());
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(bytes, "retention rules");
        let mut rules = Vec::new();
        while !input.is_empty() {
            let rule = Rule { interval_seconds: input.varint()?, count: input.narrow()? };
            input.require(rule.is_valid())?;
            rules.push(rule);
        }
        Ok(Self(rules))
    }
}

/// The keys and values of every index that leads to a named version.
pub fn index_entries(handle: Handle, kind: VersionKind, record: &VersionRecord) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut entries = vec![(GlobalKey::Name(&record.name), NameRecord { kind, handle }.encode())];
    if kind == VersionKind::Snapshot {
        entries.push((GlobalKey::Uuid(record.uuid), encode_number(handle.0.into())));
        let versions = std::iter::once(record.version).chain(record.anchor);
        entries.extend(versions.map(|version| (GlobalKey::SnapshotAt(version, handle), Vec::new())));
        entries
            .extend(record.automatic_for.map(|branch| (GlobalKey::Automatic { branch, snapshot: handle }, Vec::new())));
    }
    entries.into_iter().map(|(key, value)| (key.encode(), value)).collect()
}
