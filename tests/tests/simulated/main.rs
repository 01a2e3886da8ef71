//! Tests of the whole filesystem on a simulated device. None needs a mount.

#![allow(clippy::unwrap_used)]

/// Makes a test for each index out of each function that takes one.
macro_rules! on_both_indexes {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn stratified() {
                super::$test(stratafs_engine::IndexKind::Stratified);
            }

            #[test]
            fn cow() {
                super::$test(stratafs_engine::IndexKind::Cow);
            }
        }
    )+};
}

mod crash;
mod damage;
mod encrypted;
mod fuzz;
mod io_errors;
mod model;
mod newer;
mod stored;
mod stress;
mod switch;
