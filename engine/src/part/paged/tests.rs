//! The saved map against `BTreeMap`, and against pages that lie.

use std::collections::{BTreeMap, HashMap, HashSet};

use fastrand::Rng;

use super::page::{PAGE_BYTES, encode};
use super::*;

#[derive(Clone, Default)]
struct Shelf {
    pages: HashMap<PageRef, Vec<u8>>,
    writes: usize,
    reads: usize,
    /// The value of `writes` at which writes start to fail.
    full_at: Option<usize>,
}

fn reference(number: usize) -> PageRef {
    let mut bytes = [0; 24];
    bytes[..8].copy_from_slice(&(number as u64).to_le_bytes());
    PageRef(bytes)
}

impl Pages for Shelf {
    fn write(&mut self, page: &[u8]) -> Result<PageRef> {
        assert!(page.len() <= PAGE_BYTES);
        if self.full_at == Some(self.writes) {
            return Err(Error::NoSpace);
        }
        self.writes += 1;
        self.pages.insert(reference(self.writes), page.to_vec());
        Ok(reference(self.writes))
    }

    fn read(&mut self, page: PageRef) -> Result<Vec<u8>> {
        self.reads += 1;
        let mut bytes = self.pages.get(&page).ok_or_else(|| Error::damaged("page"))?.clone();
        bytes.resize(PAGE_BYTES, 0);
        Ok(bytes)
    }

    fn release(&mut self, page: PageRef) {
        assert!(self.pages.remove(&page).is_some(), "released twice");
    }
}

impl Shelf {
    fn fill_percent(&self) -> usize {
        self.pages.values().map(Vec::len).sum::<usize>() * 100 / (self.pages.len() * PAGE_BYTES)
    }

    /// Loads the map, and checks that it is `model` and that no page is left over.
    fn check(&mut self, root: PageRef, model: &BTreeMap<Vec<u8>, Vec<u8>>) -> PagedPart {
        self.reads = 0;
        let loaded = PagedPart::load(root, self).unwrap();
        assert!(loaded.prefix(&[]).eq(model.iter().map(|(key, value)| (&key[..], &value[..]))));
        assert_eq!(self.reads, self.pages.len());
        loaded
    }
}

#[test]
fn each_save_loads_as_the_model_and_leaks_no_page_even_if_it_fails_first() {
    let mut heights = HashSet::new();
    for seed in 0..6 {
        let (mut rng, mut shelf) = (Rng::with_seed(seed), Shelf::default());
        let (mut map, mut model) = (PagedPart::default(), BTreeMap::new());
        let mut saved = (map.save(&mut shelf).unwrap(), model.clone());
        for round in 0..60 {
            for _ in 0..[0, 1, 5, 40, 400][rng.usize(..5)] {
                let mut key: Vec<u8> = (0..[0, 1, 2, 9, 80, 127][rng.usize(..6)]).map(|_| rng.u8(..)).collect();
                key.iter_mut().take(2).for_each(|byte| *byte = [0, 1, 0xff, *byte][rng.usize(..4)]);
                if round < 30 {
                    let value = vec![rng.u8(..); [0, 127, 128, 1024][rng.usize(..=seed as usize % 4)]];
                    map.insert(&key, &value);
                    model.insert(key, value);
                } else {
                    let doomed = model.range(key..).chain(&model).take(rng.usize(..3)).map(|entry| entry.0.clone());
                    for key in doomed.collect::<Vec<_>>() {
                        map.remove(&key);
                        model.remove(&key);
                    }
                }
            }
            shelf.full_at = Some(shelf.writes + rng.usize(..12));
            let root = map.save(&mut shelf).unwrap_or_else(|_| {
                shelf.check(saved.0, &saved.1);
                shelf.full_at = None;
                map.save(&mut shelf).unwrap()
            });
            let loaded = shelf.check(root, &model);
            heights.insert(loaded.directories.len());
            saved = (root, model.clone());
            if rng.bool() {
                map = loaded;
            }
        }
        shelf.full_at = None;
        model.keys().for_each(|key| map.remove(key));
        let root = map.save(&mut shelf).unwrap();
        shelf.check(root, &BTreeMap::new());
        assert_eq!(shelf.pages.len(), 1);
    }
    assert_eq!(heights, HashSet::from([1, 2, 3]));
}

#[test]
fn a_change_to_a_large_map_writes_one_page_a_level() {
    let (mut map, mut shelf) = (PagedPart::default(), Shelf::default());
    (0..100_000_u32).for_each(|number| map.insert(&number.to_be_bytes(), &[1; 20]));
    let root = map.save(&mut shelf).unwrap();
    assert!(shelf.fill_percent() >= 98);

    let before = shelf.writes;
    map.insert(&5_u32.to_be_bytes(), &[1; 20]);
    map.remove(b"absent");
    assert_eq!((map.save(&mut shelf).unwrap(), shelf.writes), (root, before));

    map.insert(&50_000_u32.to_be_bytes(), &[2; 20]);
    map.save(&mut shelf).unwrap();
    assert_eq!(shelf.writes - before, 3);
}

#[test]
fn pages_stay_well_filled_under_appends_scattered_inserts_and_removals() {
    let (mut map, mut shelf, mut rng) = (PagedPart::default(), Shelf::default(), Rng::with_seed(1));
    let ascending: Vec<u32> = (0..3_000).collect();
    let mut scattered: Vec<u32> = (3_000..6_000).collect();
    rng.shuffle(&mut scattered);
    for (numbers, inserting) in [(&ascending[..], true), (&scattered[..], true), (&scattered[..2_500], false)] {
        for batch in numbers.chunks(4) {
            for key in batch.iter().map(|number| number.to_be_bytes()) {
                if inserting { map.insert(&key, &[0; 60]) } else { map.remove(&key) }
            }
            map.save(&mut shelf).unwrap();
        }
        assert!(shelf.fill_percent() >= 65, "{}%", shelf.fill_percent());
    }
}

#[test]
fn an_oversized_entry_is_refused_and_the_last_save_stands() {
    for (key_bytes, value_bytes) in [(128, 0), (1, 1025), (9_000, 9_000)] {
        let (mut map, mut shelf) = (PagedPart::default(), Shelf::default());
        let root = map.save(&mut shelf).unwrap();
        map.insert(&vec![0; key_bytes], &vec![0; value_bytes]);
        assert!(matches!(map.save(&mut shelf), Err(Error::Invalid(_))));
        shelf.check(root, &BTreeMap::new());
    }
}

#[test]
fn a_page_has_the_documented_bytes() {
    assert_eq!(encode(0, &[(b"ab", b"x"), (b"ac", b"")]).unwrap(), b"P\0\x02\0\0\x02ab\x01x\x01\x01c\0");
}

#[test]
fn pages_out_of_place_are_refused() {
    /// A level and its entries.
    type Page<'a> = (usize, &'a [Entry<'a>]);
    let [first, second, third] = [1, 2, 3].map(|number| reference(number).0);
    let (low, high): (&[Entry], &[Entry]) = (&[(b"a", b"")], &[(b"m", b"")]);
    let load = |pages: &[Page]| {
        let mut shelf = Shelf::default();
        for (level, entries) in pages {
            shelf.write(&encode(*level, entries).unwrap()).unwrap();
        }
        PagedPart::load(reference(1), &mut shelf).map(|map| map.prefix(&[]).count())
    };
    let root: &[Entry] = &[(b"", &second), (b"m", &third)];
    assert_eq!(load(&[(1, root), (0, low), (0, high)]).unwrap(), 2);
    let lies: [(&str, &[Page]); 10] = [
        ("a cycle", &[(1, &[(b"", &first)])]),
        ("a page named twice", &[(1, &[(b"", &second), (b"m", &second)]), (0, low)]),
        ("an empty page", &[(1, root), (0, low), (0, &[])]),
        ("a key before its fence", &[(1, root), (0, low), (0, &[(b"l", b"")])]),
        ("a key at the next fence", &[(1, root), (0, high), (0, &[(b"n", b"")])]),
        ("a skipped level", &[(2, root), (0, low), (0, high)]),
        ("too many levels", &[(200, root), (199, low), (199, high)]),
        ("no first fence", &[(1, &[(b"a", &second)]), (0, low)]),
        ("a short reference", &[(1, &[(b"", &second[..8])]), (0, low)]),
        ("a repeated key", &[(0, &[(b"a", b""), (b"a", b"")])]),
    ];
    for (lie, pages) in lies {
        assert!(matches!(load(pages), Err(Error::Damaged(_))), "{lie}");
    }
}

#[test]
fn mangled_pages_are_refused_or_give_a_map_that_still_works() {
    let (mut map, mut shelf, mut rng) = (PagedPart::default(), Shelf::default(), Rng::with_seed(1));
    (0..900_u16).for_each(|number| map.insert(&number.to_be_bytes(), &[1; 12]));
    let root = map.save(&mut shelf).unwrap();
    let mut refused = 0;
    for _ in 0..500 {
        let mut shelf = shelf.clone();
        let page = shelf.pages.get_mut(&reference(rng.usize(1..=shelf.writes))).unwrap();
        let position = rng.usize(..page.len().min(60));
        page[position] = rng.u8(..);
        let Ok(mut loaded) = PagedPart::load(root, &mut shelf) else {
            refused += 1;
            continue;
        };
        loaded.insert(&rng.u16(..900).to_be_bytes(), b"new");
        let root = loaded.save(&mut shelf).unwrap();
        assert!(PagedPart::load(root, &mut shelf).unwrap().prefix(&[]).eq(loaded.prefix(&[])));
    }
    assert!((50..450).contains(&refused), "{refused}");
}
