//! The record of one version.

use crate::codec::{Decoder, Encode};
use crate::extent::RefId;
use crate::{Result, Version};

/// Names a set of records. A book starts with its version's number, and a fold may hand it to another version.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Book(pub(crate) u64);

/// The totals of a version's ledger.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Ledger {
    pub(crate) book: Book,
    pub(crate) held_count: u64,
    pub(crate) held_bytes: u64,
    pub(crate) lost_count: u64,
    /// No held reference is older. Meaningless while there is none.
    pub(crate) oldest_held: RefId,
}

impl Ledger {
    pub(super) fn count(&self) -> u64 {
        self.held_count.saturating_add(self.lost_count)
    }

    pub(super) fn may_hold(&self, reference: RefId) -> bool {
        self.held_count > 0 && reference >= self.oldest_held
    }
}

/// The totals of a version's change record.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Marks {
    pub(crate) book: Book,
    pub(crate) count: u64,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Node {
    pub(crate) parent: Option<Version>,
    /// Not stored, but counted when the tree is loaded.
    pub(crate) children: usize,
    pub(crate) held: bool,
    pub(crate) pins: u64,
    /// The data that the version sees, before compression.
    pub(crate) logical_bytes: u64,
    /// The same, as stored.
    pub(crate) stored_bytes: u64,
    pub(crate) ledger: Ledger,
    pub(crate) marks: Marks,
}

impl Node {
    pub(super) fn root(version: Version) -> Self {
        let book = Book(version.0);
        Self {
            parent: None,
            children: 0,
            held: true,
            pins: 0,
            logical_bytes: 0,
            stored_bytes: 0,
            ledger: Ledger { book, held_count: 0, held_bytes: 0, lost_count: 0, oldest_held: RefId(0) },
            marks: Marks { book, count: 0 },
        }
    }

    /// Whether reclaim will take this node out of the tree, and not just free data under it.
    pub(super) fn is_doomed(&self) -> bool {
        !self.held && (self.children == 0 || self.children == 1 && self.pins == 0)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let Self { parent, held, pins, logical_bytes, stored_bytes, ledger, marks, children: _ } = *self;
        let mut out = Vec::with_capacity(48);
        out.put_u8(held.into());
        let own = [parent.map_or(0, |parent| parent.0), pins, logical_bytes, stored_bytes];
        let ledger = [ledger.book.0, ledger.held_count, ledger.held_bytes, ledger.lost_count, ledger.oldest_held.0];
        own.into_iter().chain(ledger).chain([marks.book.0, marks.count]).for_each(|field| out.put_varint(field));
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut decoder = Decoder::new(bytes, "version record");
        let node = Self {
            held: decoder.u8()? != 0,
            parent: Some(Version(decoder.varint()?)).filter(|&parent| parent != Version::GLOBAL),
            children: 0,
            pins: decoder.varint()?,
            logical_bytes: decoder.varint()?,
            stored_bytes: decoder.varint()?,
            ledger: Ledger {
                book: Book(decoder.varint()?),
                held_count: decoder.varint()?,
                held_bytes: decoder.varint()?,
                lost_count: decoder.varint()?,
                oldest_held: RefId(decoder.varint()?),
            },
            marks: Marks { book: Book(decoder.varint()?), count: decoder.varint()? },
        };
        decoder.finish().map(|()| node)
    }
}

/// Moves a total from counting `old` to counting `new`. Totals come from the image, so this must not overflow.
pub(super) fn adjust(total: &mut u64, old: impl Into<u64>, new: impl Into<u64>) {
    *total = total.saturating_add(new.into()).saturating_sub(old.into());
}
