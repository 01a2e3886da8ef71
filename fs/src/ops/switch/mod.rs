//! Replacing the state of a branch, atomically, with one that takes many transactions to build.
//!
//! 1. [`rebuild`] has the new state built in a hidden version, the *draft*, while the branch's writers go on.
//! 2. [`carry_over`] repeats in the draft what they did meanwhile.
//! 3. [`commit`] pauses them, keeps the open files that the draft lacks, and *switches* the branch to the draft with
//!    one transaction. Until then a crash or an error leaves no trace.
//! 4. The [`Observer`] gets a [`Transition`], from which it can bring its caches up to date.

mod carry_over;
mod commit;
mod copy;
mod observer;
mod rebuild;
pub(crate) mod transition;

pub(crate) use commit::Paused;
pub use observer::{Access, ChangedOpenFile, Observer};
pub(crate) use rebuild::{Built, Draft, build_once, rebuild_branch};
pub use transition::{Effect, Transition};
