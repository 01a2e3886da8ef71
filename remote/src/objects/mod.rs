//! Named objects, as S3 or a directory holds them. Nothing outside this module knows of networks or of async code.

mod client;
mod url;

use std::ops::Range;
use std::time::SystemTime;

pub use url::connect;

use crate::Result;

/// What the layout needs of its storage. Each change is atomic and durable, and is seen by all later calls.
pub trait Objects: Send + Sync {
    /// The part of `range` that the object has, or `None` if there is no such object.
    fn read(&self, name: &str, range: Range<u64>) -> Result<Option<Part>>;

    /// Makes or replaces an object.
    fn write(&self, name: &str, bytes: Vec<u8>) -> Result<()>;

    /// Makes an object, or returns false if it exists. It may exist because this very call was retried.
    fn create(&self, name: &str, bytes: Vec<u8>) -> Result<bool>;

    /// The objects whose names start with `directory/`. One that comes or goes meanwhile may be left out.
    fn list(&self, directory: &str) -> Result<Vec<Listed>>;

    /// Removes those of the objects that exist.
    fn delete(&self, names: &[String]) -> Result<()>;

    /// Removes what killed writers have left in `directory` that no listing shows, if `is_stale` says so. It is given
    /// the name that the object was to have, and the time of the last write.
    fn delete_unfinished(&self, directory: &str, is_stale: &dyn Fn(&str, SystemTime) -> bool) -> Result<()>;
}

/// Bytes of an object.
#[derive(Debug)]
pub struct Part {
    /// The bytes that were asked for.
    pub bytes: Vec<u8>,
    /// The size of the whole object.
    pub object_bytes: u64,
}

/// An object in a listing.
#[derive(Clone, Debug)]
pub struct Listed {
    /// Its name, with the directory.
    pub name: String,
    /// Its size.
    pub bytes: u64,
    /// When it was written.
    pub modified: SystemTime,
}
