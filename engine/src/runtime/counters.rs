//! Numbering new versions and references. No number is ever used twice, even after a crash.
//!
//! The image does not store the last number that was used, but a *ceiling* above it. The ceiling rises in large
//! strides, so few commits have to write it, and after an open the numbers go on from there.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::codec::{Decoder, Encode};
use crate::extent::RefId;
use crate::index::Reader;
use crate::keys::Table;
use crate::versions::Accounting;
use crate::{Result, Version};

const VERSION_STRIDE: u64 = 16;
const REFERENCE_STRIDE: u64 = 4096;

/// No committed version or reference has these numbers, or higher ones.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ceilings {
    pub(crate) version: Version,
    pub(crate) reference: RefId,
}

impl Ceilings {
    /// Ceilings for an image that has lost them. Removed versions may have had numbers above `newest`, so this leaves a
    /// wide gap. Repair finds the newest reference by itself.
    pub(super) fn guess(newest: Version) -> Self {
        Self { version: Version(newest.0.min(1 << 61) + (1 << 32)), reference: RefId(1) }
    }

    pub(crate) fn load(globals: &dyn Reader) -> Result<Self> {
        let Some(record) = globals.get(&Table::Counters.key(&[]))? else {
            return Ok(Self { version: Version(1), reference: RefId(1) });
        };
        let mut decoder = Decoder::new(&record, "counters");
        let (version, reference) = (decoder.varint()?, decoder.varint()?);
        decoder.require(version > 0 && version.max(reference) < 1 << 62)?;
        Ok(Self { version: Version(version), reference: RefId(reference) })
    }
}

pub(crate) struct Counters {
    version: AtomicU64,
    reference: AtomicU64,
}

impl Counters {
    pub(super) fn new(ceilings: Ceilings) -> Self {
        Self { version: ceilings.version.0.into(), reference: ceilings.reference.0.into() }
    }

    pub(crate) fn next_version(&self) -> Version {
        Version(self.version.fetch_add(1, Relaxed))
    }

    pub(crate) fn next_reference(&self) -> RefId {
        RefId(self.reference.fetch_add(1, Relaxed))
    }

    /// Gives out no reference up to `newest`, which repair has found in use.
    pub(crate) fn skip_past(&self, newest: RefId) {
        self.reference.fetch_max(newest.0.min(1 << 61), Relaxed);
        self.next_reference();
    }

    /// Returns ceilings above every number that has been given out. If `stored` is too low, adds the new ones to the
    /// commit.
    pub(super) fn cover(&self, stored: Ceilings, accounting: &mut Accounting<'_>) -> Ceilings {
        let (version, reference) = (self.version.load(Relaxed), self.reference.load(Relaxed));
        if version <= stored.version.0 && reference <= stored.reference.0 {
            return stored;
        }
        let raised =
            Ceilings { version: Version(version + VERSION_STRIDE), reference: RefId(reference + REFERENCE_STRIDE) };
        let mut record = Vec::new();
        record.put_varint(raised.version.0);
        record.put_varint(raised.reference.0);
        accounting.put(Table::Counters.key(&[]), record);
        raised
    }
}
