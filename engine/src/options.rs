//! What can be chosen when an image is formatted, and when it is opened.

use std::fmt;

use uuid::Uuid;

use crate::{BLOCK_BYTES, Error, Feature, Result};

/// The size of the smallest image.
pub const MIN_IMAGE_BYTES: u64 = 32 << 20;
/// The size of the largest image.
pub const MAX_IMAGE_BYTES: u64 = 256 << 40;
/// The length of the longest label.
pub const MAX_LABEL_BYTES: usize = 255;

/// Fails unless an image can have this size.
pub fn check_image_size(size_bytes: u64) -> Result<()> {
    match size_bytes {
        ..MIN_IMAGE_BYTES => Err(Error::Invalid(format!("{size_bytes} bytes is too small: an image needs 32 MiB"))),
        MIN_IMAGE_BYTES..=MAX_IMAGE_BYTES => Ok(()),
        _ => Err(Error::Invalid(format!("{size_bytes} bytes is too large: an image has at most 256 TiB"))),
    }
}

/// The structure that holds the dictionary.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum IndexKind {
    /// The stratified B-tree.
    #[default]
    Stratified = 1,
    /// The copy-on-write B-tree.
    Cow = 2,
}

impl IndexKind {
    /// Every kind.
    pub const ALL: &[Self] = &[Self::Stratified, Self::Cow];

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        Self::ALL.iter().copied().find(|&kind| kind as u8 == code)
    }
}

impl fmt::Display for IndexKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Stratified => "stratified",
            Self::Cow => "cow",
        })
    }
}

/// How new data is compressed. Data written in any way can always be read.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum Compression {
    /// Not at all.
    #[default]
    None = 0,
    /// With LZ4, which is faster.
    Lz4 = 1,
    /// With Zstandard, which is smaller.
    Zstd = 2,
}

impl Compression {
    /// Every method.
    pub const ALL: &[Self] = &[Self::None, Self::Lz4, Self::Zstd];

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        Self::ALL.iter().copied().find(|&method| method as u8 == code)
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::None => "none",
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
        })
    }
}

/// What an image is formatted with, and keeps for life.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FormatOptions {
    /// The structure that holds the dictionary.
    pub index: IndexKind,
    /// The size of a node or block of the index: a multiple of 4 KiB, up to 64 KiB.
    #[doc(hidden)]
    pub node_bytes: usize,
    /// How data is compressed, unless [`OpenOptions::compression`] says otherwise.
    pub compression: Compression,
    /// Any text of up to [`MAX_LABEL_BYTES`].
    pub label: String,
    /// The image's identity. The default is random.
    pub uuid: Uuid,
    /// The ratio between the sizes of neighbouring levels of the stratified B-tree, from 2 to 16.
    #[doc(hidden)]
    pub level_ratio: u32,
    /// Whether the stratified B-tree splits arrays by version. Turning this off serves only to measure its worth.
    #[doc(hidden)]
    pub stratify: bool,
    /// Features that the image uses from the start. [`Engine::info`](crate::Engine::info) leaves this empty: ask
    /// [`Engine::is_enabled`](crate::Engine::is_enabled).
    #[doc(hidden)]
    pub features: Vec<Feature>,
}

impl Default for FormatOptions {
    fn default() -> Self {
        Self {
            index: IndexKind::default(),
            node_bytes: 16 << 10,
            compression: Compression::default(),
            label: String::new(),
            uuid: Uuid::new_v4(),
            level_ratio: 4,
            stratify: true,
            features: Vec::new(),
        }
    }
}

impl FormatOptions {
    /// Says what is out of range, if anything is.
    pub fn validate(&self) -> Result<()> {
        let fault = if self.label.len() > MAX_LABEL_BYTES {
            format!("the label has {} bytes, and the limit is {MAX_LABEL_BYTES}", self.label.len())
        } else if !self.node_bytes.is_multiple_of(BLOCK_BYTES) || !(BLOCK_BYTES..=64 << 10).contains(&self.node_bytes) {
            format!("a node of {} bytes is not a multiple of 4 KiB from 4 to 64 KiB", self.node_bytes)
        } else if !(2..=16).contains(&self.level_ratio) {
            format!("a level ratio of {} is not from 2 to 16", self.level_ratio)
        } else {
            return Ok(());
        };
        Err(Error::Invalid(fault))
    }
}

/// What an image is opened with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpenOptions {
    /// Whether to leave the device unwritten. The log is then replayed in memory only.
    pub read_only: bool,
    /// Memory for the index's write buffer, and for the cache that the index and the data of objects share.
    pub cache_bytes: usize,
    /// The write buffer's share of that. The default is a quarter.
    #[doc(hidden)]
    pub buffer_bytes: Option<usize>,
    /// How new data is compressed, if not as the image was formatted.
    pub compression: Option<Compression>,
    /// Whether threads write, compact and reclaim in the background. Without them the engine is deterministic. It then
    /// does that work in [`maintain`](crate::Engine::maintain), and when a transaction cannot begin otherwise.
    pub background: bool,
    /// Whether the index checks its invariants after every compaction, which is slow.
    #[doc(hidden)]
    pub paranoid: bool,
    /// Whether to open an image whose log has lost records that were synced, with the state from before them.
    pub salvage: bool,
    /// Whether to do without the log, which suits filling a new image: every sync is then a checkpoint.
    #[doc(hidden)]
    pub unlogged: bool,
    /// The features of the format that the caller understands. An image that uses any other is refused, or opens for
    /// reading only, as the feature's [`Compatibility`](crate::Compatibility) says.
    pub features: &'static [Feature],
    /// A retired version with several children or a pin keeps the data of objects up to this size, which is rounded up
    /// to windows, until a write would be refused for lack of space. See [`View::read_if_kept`](crate::View).
    #[doc(hidden)]
    pub keep_bases_bytes: u64,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self {
            read_only: false,
            cache_bytes: 256 << 20,
            buffer_bytes: None,
            compression: None,
            background: true,
            paranoid: false,
            salvage: false,
            unlogged: false,
            features: &[],
            keep_bases_bytes: 0,
        }
    }
}
