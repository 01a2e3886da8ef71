//! Storing a snapshot. The image sends a stream, as it would to another image, and that is applied to the stored trees.

mod apply;
mod parse;
mod run;

pub use run::Pushed;
