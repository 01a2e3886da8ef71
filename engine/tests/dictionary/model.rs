//! What a version should hold, and the comparison of a view with it.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use stratafs_engine::{Cursor, MAX_KEY_BYTES, MAX_VALUE_BYTES, Transaction, Version, View};

const KEY_COUNT: u32 = 3000;

/// Some keys are prefixes of others, some share long prefixes, and some are all ones or as long as can be.
pub fn random_key(rng: &mut Rng) -> Vec<u8> {
    // Low numbers come up far more often, so that versions rewrite each other's keys.
    let number = rng.u32(..KEY_COUNT) >> [0, 0, 3, 6][rng.usize(..4)];
    let digits = (number / 8).to_string().into_bytes();
    match number % 8 {
        0 => [digits, vec![0]].concat(),
        1 => [vec![b'p'; 100], digits].concat(),
        2 if number < 100 => vec![u8::MAX; number as usize / 8 + 1],
        3 if number < 400 => [vec![b'q'; MAX_KEY_BYTES - digits.len()], digits].concat(),
        4 => digits,
        _ => number.wrapping_mul(0x9e37_79b9).to_be_bytes().into(),
    }
}

pub fn random_value(rng: &mut Rng) -> Vec<u8> {
    let length = match rng.u8(..100) {
        0 => MAX_VALUE_BYTES,
        1 => rng.usize(..MAX_VALUE_BYTES),
        2..10 => 0,
        _ => rng.usize(..150),
    };
    let mut value = vec![0; length];
    rng.fill(&mut value);
    value
}

#[derive(Clone, Default)]
pub struct Contents(BTreeMap<Arc<[u8]>, Arc<[u8]>>);

impl Contents {
    pub fn put(&mut self, transaction: &mut Transaction, version: Version, key: &[u8], value: &[u8]) {
        transaction.put(version, key, value).unwrap();
        self.0.insert(key.into(), value.into());
    }

    /// Puts a key, deletes one that may be absent, or deletes a run of keys that are present.
    pub fn change(&mut self, transaction: &mut Transaction, version: Version, rng: &mut Rng) {
        let key = random_key(rng);
        let doomed: Vec<Arc<[u8]>> = match rng.u8(..200) {
            0 => self.0.range(Arc::from(key)..).take(rng.usize(..60)).map(|(key, _)| key.clone()).collect(),
            1..35 => vec![key.into()],
            _ => return self.put(transaction, version, &key, &random_value(rng)),
        };
        for key in doomed {
            transaction.delete(version, &key).unwrap();
            self.0.remove(&key);
        }
    }

    pub fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.0.get(key).map(|value| value.to_vec())
    }

    pub fn assert_all(&self, view: &View) {
        self.assert_cursor(view.version(), view.prefix(&[]), |_| true);
    }

    /// A few lookups, a range and a prefix.
    pub fn assert_sample(&self, view: &View, rng: &mut Rng) {
        let version = view.version();
        for key in (0..8).map(|_| random_key(rng)) {
            assert!(view.get(&key).unwrap() == self.get(&key), "version {version}, key {}", key.escape_ascii());
        }
        let (start, end) = (random_key(rng), random_key(rng));
        self.assert_cursor(version, view.range(&start, &end), |key| (&start[..]..&end[..]).contains(&key));
        let prefix = &start[..rng.usize(1..=start.len())];
        self.assert_cursor(version, view.prefix(prefix), |key| key.starts_with(prefix));
    }

    fn assert_cursor(&self, version: Version, mut cursor: Cursor<'_>, wanted: impl Fn(&[u8]) -> bool) {
        let mut expected = self.0.iter().map(|(key, value)| (&**key, &**value)).filter(|(key, _)| wanted(key));
        let show =
            |entry: Option<(&[u8], &[u8])>| entry.map(|(key, value)| (key.escape_ascii().to_string(), value.len()));
        loop {
            let (found, expected) = (cursor.next().unwrap(), expected.next());
            assert!(found == expected, "version {version}: found {:?}, expected {:?}", show(found), show(expected));
            if found.is_none() {
                return;
            }
        }
    }
}
