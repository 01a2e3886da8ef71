//! What is copied, and when memory and values are given up.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use crate::part::Part;

fn numbered<V: Clone>(count: u32, value: V) -> Part<V> {
    (0..count).map(|number| (number.to_be_bytes(), value.clone())).collect()
}

#[test]
fn a_value_is_copied_only_while_a_snapshot_holds_it() {
    let mut tree = numbered(1_000, 0);
    let address = |tree: &mut Part<i32>| tree.get_mut(&[0; 4]).map(|value| &raw const *value);
    let first = address(&mut tree);
    drop(tree.clone());
    assert_eq!(address(&mut tree), first);

    let snapshot = tree.clone();
    let second = address(&mut tree);
    assert_ne!(second, first);
    assert_eq!(address(&mut tree), second);

    drop(snapshot);
    let other = &raw const *tree.get(&[0, 0, 0, 1]).unwrap();
    assert!(std::ptr::eq(tree.get_mut(&[0, 0, 0, 1]).unwrap(), other));
}

#[test]
fn an_old_snapshot_keeps_only_what_it_reaches() {
    let token = Rc::new(());
    let mut tree = numbered(1_000, token.clone());
    let (oldest, size_bytes) = (tree.clone(), tree.reserved_bytes());
    for number in 0..20_000_u32 {
        let _brief = tree.clone();
        tree.insert(&(number % 1_000).to_be_bytes(), token.clone());
    }
    assert!(tree.reserved_bytes() < 3 * size_bytes);
    assert_eq!(Rc::strong_count(&token), 1 + 2_000);
    drop(oldest);
    tree.remove(b"absent");
    assert_eq!(Rc::strong_count(&token), 1 + 1_000);
}

#[test]
fn branches_of_branches_do_not_pile_up() {
    let token = Rc::new(());
    let mut tree = numbered(10, token.clone());
    for _ in 0..500 {
        tree.clone().insert(b"abandoned", token.clone());
        tree.insert(b"kept", token.clone());
        assert!(Rc::strong_count(&token) < 40);
    }
}

#[test]
fn memory_goes_back_as_a_tree_empties() {
    let mut tree = numbered(100_000, [0_u8; 64]);
    assert!((tree.memory_bytes()..tree.memory_bytes() * 3 / 2).contains(&tree.reserved_bytes()));
    for number in 100..100_000_u32 {
        tree.remove(&number.to_be_bytes());
    }
    assert!(tree.reserved_bytes() < 512 << 10);
}

#[test]
fn compaction_lays_leaves_out_in_key_order() {
    let mut tree: Part<u32> = (0..5_000_u32).map(|number| (number.reverse_bits().to_be_bytes(), number)).collect();
    let gaps = |tree: &Part<u32>| {
        let addresses: Vec<usize> = tree.iter().map(|(key, _)| key.as_ptr().addr()).collect();
        addresses.windows(2).filter(|pair| pair[1] != pair[0] + 16).count()
    };
    assert!(gaps(&tree) > 4_000);
    tree.compact();
    assert!(gaps(&tree) < 30, "only the ends of chunks");
}

#[test]
fn values_keep_their_alignment() {
    #[derive(Clone)]
    #[repr(align(128))]
    struct Aligned(Box<u8>);
    let tree = numbered(300, Aligned(Box::new(7)));
    assert!(tree.iter().all(|(_, value)| (&raw const *value).addr() % 128 == 0 && *value.0 == 7));
}

#[test]
fn a_value_that_panics_when_cloned_leaves_the_tree_whole() {
    struct Touchy(Rc<Cell<u32>>);
    impl Clone for Touchy {
        fn clone(&self) -> Self {
            self.0.set(self.0.get().checked_sub(1).expect("no clones left"));
            Self(self.0.clone())
        }
    }
    let clones_left = Rc::new(Cell::new(150));
    let mut tree = numbered(100, Touchy(clones_left.clone()));
    let snapshot = tree.clone();
    let changes: [fn(&mut Part<Touchy>, Touchy); 4] = [
        |tree, _| tree.compact(),
        |tree, value| drop(tree.insert(&[0; 4], value)),
        |tree, _| drop(tree.remove(&[0; 4])),
        |tree, _| assert!(tree.get_mut(&[0; 4]).is_some()),
    ];
    for change in changes {
        assert!(catch_unwind(AssertUnwindSafe(|| change(&mut tree, Touchy(clones_left.clone())))).is_err());
        assert_eq!((tree.len(), tree.iter().count(), Rc::strong_count(&clones_left)), (100, 100, 101));
    }
    drop((tree, snapshot));
    assert_eq!(Rc::strong_count(&clones_left), 1);
}
