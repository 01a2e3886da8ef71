//! The records of a buffer tree, and how two with one key become one.

/// A key of `K` words and a value of `V`. A value of all zeros means that the key is absent.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Row<const K: usize, const V: usize> {
    /// Orders the rows, and routes them through the tree.
    pub key: [u64; K],
    /// What is stored for the key.
    pub value: [u64; V],
}

impl<const K: usize, const V: usize> Row<K, V> {
    pub(crate) const BYTES: usize = 8 * (K + V);
    pub(crate) const ZERO: Self = Self { key: [0; K], value: [0; V] };

    pub(crate) fn is_absent(&self) -> bool {
        self.value == [0; V]
    }

    pub(super) fn encode(&self, bytes: &mut [u8]) {
        let (key, value) = bytes.split_at_mut(8 * K);
        put_words(&self.key, key);
        put_words(&self.value, value);
    }

    pub(super) fn decode(bytes: &[u8]) -> Self {
        Self { key: words(bytes), value: words(&bytes[8 * K..]) }
    }
}

/// Fills the start of `bytes` with little-endian words.
pub(super) fn put_words(words: &[u64], bytes: &mut [u8]) {
    for (word, slot) in words.iter().zip(bytes.as_chunks_mut().0) {
        *slot = word.to_le_bytes();
    }
}

/// The first `N` little-endian words of `bytes`.
pub(super) fn words<const N: usize>(bytes: &[u8]) -> [u64; N] {
    let chunks = &bytes.as_chunks().0[..N];
    std::array::from_fn(|index| u64::from_le_bytes(chunks[index]))
}

/// How rows with one key combine.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Collapse {
    /// The newest wins, and an absent value is a tombstone.
    Newest,
    /// Values add, word by word and wrapping, so that a row and its negation cancel.
    Sum,
}

impl Collapse {
    /// Turns rows, oldest first, into one a key in key order. `bottom` says that no older row exists elsewhere.
    pub(crate) fn apply<const K: usize, const V: usize>(self, rows: &mut Vec<Row<K, V>>, bottom: bool) {
        // The sort is stable, and merges the sorted runs that it finds.
        rows.sort_by_key(|row| row.key);
        rows.dedup_by(|newer, kept| {
            let same = newer.key == kept.key;
            if same {
                kept.value = match self {
                    Self::Newest => newer.value,
                    Self::Sum => std::array::from_fn(|word| kept.value[word].wrapping_add(newer.value[word])),
                };
            }
            same
        });
        if bottom || self == Self::Sum {
            rows.retain(|row| !row.is_absent());
        }
    }
}
