//! Switches a branch to a new state under running programs, for rollback, merge and restore.
//!
//! To them it should look like the same changes made by ordinary calls. `docs/design/switching.md` says how.

mod answers;
mod layout;
mod observer;
mod plan;
mod replay;
mod steps;

pub(super) use observer::{OpenFiles, switch};
pub(super) use replay::refresh;
