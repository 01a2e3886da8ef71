//! Snapshots and branches: the names that the filesystem gives to the engine's versions.
//!
//! A branch names a leaf of the engine's version tree. A snapshot names any node. A version that takes more than one
//! transaction to build is *hidden* until one last transaction names it.

mod hidden;
mod history;
mod lifecycle;
mod listing;
mod names;
mod open;
mod retain;
mod rollback;

pub(crate) use hidden::Hidden;
pub use history::LogEntry;
pub use listing::TreeEntry;
pub(crate) use names::{Globals, NewName};
pub use names::{NamedVersion, index_entries};
pub(crate) use open::{OpenVersions, Writer};
pub use retain::{Retained, Rule};
