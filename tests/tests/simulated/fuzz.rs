//! Malformed images whose checksums are right.

use stratafs_engine::IndexKind;
use stratafs_tests::sim::{fuzz, within_patience};

on_both_indexes!(no_malformed_image_causes_a_panic_or_a_hang);

fn no_malformed_image_causes_a_panic_or_a_hang(index: IndexKind) {
    within_patience(move || {
        for seed in 0..2 {
            let outcome = fuzz::check(&fuzz::script(index, seed));
            let tally = outcome
                .map_err(|it| it.during(format!("simulate fuzz --replay --index {index} --seed {seed}")))
                .unwrap();
            assert!(
                tally.structures > 4 && tally.malformed > tally.images / 10,
                "decoders were not reached: {tally:?}"
            );
        }
    });
}
