//! Asking which named features an open image uses, and turning one on.

use super::Engine;
use crate::{Error, Feature, Result};

impl Engine {
    /// Whether the image uses `feature`.
    pub fn is_enabled(&self, feature: Feature) -> bool {
        self.core.features.read().contains(feature)
    }

    /// Whether `feature` is built in, or was among the [`features`](crate::OpenOptions::features) that the engine was
    /// opened with. Only then can it be [enabled](Self::enable).
    pub fn knows(&self, feature: Feature) -> bool {
        feature.is_known(self.core.declared_features)
    }

    /// Records in the superblock that the image uses `feature`, for good, and returns when that is durable.
    ///
    /// Call it before each commit that depends on the feature. Only the first call on an image does any I/O. A
    /// transaction may be open meanwhile.
    ///
    /// It fails unless the engine [knows](Self::knows) the feature, so that no program makes an image that it could
    /// not open again itself.
    pub fn enable(&self, feature: Feature) -> Result<()> {
        if self.is_enabled(feature) {
            return Ok(());
        }
        if !self.knows(feature) {
            let name = feature.name();
            return Err(Error::Invalid(format!("the feature {name} is not in the engine's `OpenOptions::features`")));
        }
        let (disk, mut last_checkpoint) = (&self.core.store.disk, self.core.last_checkpoint.lock());
        disk.check_writable()?;
        if !last_checkpoint.superblock.features.contains(feature) {
            // The next generation names the same checkpoint and the same log, so nothing else needs writing.
            let mut superblock = last_checkpoint.superblock.clone();
            superblock.add_feature(feature)?;
            superblock.generation = superblock.generation.wrapping_add(1);
            superblock.write(disk)?;
            *self.core.features.write() = superblock.features.clone();
            last_checkpoint.superblock = superblock;
            log::info!("enabled the feature {}", feature.name());
        }
        Ok(())
    }
}
