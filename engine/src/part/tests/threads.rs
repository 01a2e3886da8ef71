//! Snapshots on other threads.

use std::sync::{Arc, mpsc};
use std::thread;

use fastrand::Rng;

use super::{Pair, random_key};
use crate::part::{Part, Published};

#[test]
fn readers_see_whole_batches_while_the_writer_goes_on() {
    const LAST: u32 = 2_000;
    /// Batch `n` takes out one key and adds one, leaving the 50 from `n` up.
    fn key(number: u32) -> [u8; 2] {
        (number as u16).wrapping_mul(40_503).to_be_bytes()
    }
    let mut tree: Part<_> = (0..50).map(|number| (key(number), Box::new(number))).collect();
    let published = Published::new(&tree);
    let read = || loop {
        let mut numbers: Vec<u32> = published.snapshot().iter().map(|(_, number)| **number).collect();
        numbers.sort_unstable();
        assert!(numbers.iter().copied().eq(numbers[0]..numbers[0] + 50));
        if numbers[0] == LAST {
            return;
        }
        thread::yield_now();
    };
    thread::scope(|scope| {
        scope.spawn(read);
        scope.spawn(read);
        for number in 0..LAST {
            tree.remove(&key(number));
            if number % 64 == 0 {
                thread::yield_now();
            }
            tree.insert(&key(number + 50), Box::new(number + 50));
            published.publish(&tree);
        }
    });
}

#[test]
fn snapshots_can_be_read_changed_and_dropped_on_other_threads() {
    let token = Arc::new(());
    let work = |pair: &mut Pair, rng: &mut Rng| {
        for _ in 0..rng.usize(..20) {
            let key = random_key(rng, 1);
            pair.change(rng, key, 60, &token);
        }
    };
    thread::scope(|scope| {
        let senders = [1, 2].map(|seed| {
            let (sender, receiver) = mpsc::sync_channel::<Pair>(2);
            scope.spawn(move || {
                let mut rng = Rng::with_seed(seed);
                for mut pair in receiver {
                    pair.check();
                    work(&mut pair, &mut rng);
                    pair.check();
                }
            });
            sender
        });
        let (mut pair, mut rng) = (Pair::default(), Rng::with_seed(0));
        for _ in 0..300 {
            senders.iter().for_each(|sender| assert!(sender.send(pair.clone()).is_ok()));
            work(&mut pair, &mut rng);
        }
        pair.check();
    });
    assert_eq!(Arc::strong_count(&token), 1);
}
