//! Random operations against the reference model.

use stratafs_engine::IndexKind;
use stratafs_tests::sim::{Script, catching, check_model};

on_both_indexes!(every_version_matches_the_model_and_deleting_all_frees_the_space);

fn every_version_matches_the_model_and_deleting_all_frees_the_space(index: IndexKind) {
    for seed in 0..12 {
        let outcome = catching(|| check_model(&Script::for_model(index, seed)));
        outcome.map_err(|it| it.during(format!("simulate model --replay --index {index} --seed {seed}"))).unwrap();
    }
}
