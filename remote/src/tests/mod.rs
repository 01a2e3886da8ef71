//! Pushes and pulls between filesystems in memory, through a store in memory that can count, fail and interleave.

mod concurrency;
mod cost;
mod damage;
mod fidelity;
mod interruption;
mod machine;
pub(crate) mod memory;
mod stored;
