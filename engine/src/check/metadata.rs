//! Verifies the checksums of all metadata, on an image that may be in use.

use std::collections::BTreeSet;

use super::{Problems, describe_lost};
use crate::index::Finding;
use crate::store::RootFinding;
use crate::{Engine, Result, Version};

/// What verifying the checksums of all metadata found.
#[derive(Debug, Default)]
pub struct MetadataSurvey {
    /// Damage that was healed from a second copy or from parity.
    pub healed: Vec<String>,
    /// All other damage.
    pub problems: Problems,
    /// The versions in which some keys or windows cannot be read.
    pub incomplete: BTreeSet<Version>,
}

/// Verifies the checksums of all metadata, and heals what it can. The engine may be in use meanwhile.
pub fn verify_metadata(engine: &Engine) -> Result<MetadataSurvey> {
    let (core, mut survey) = (&engine.core, MetadataSurvey::default());
    // After a checkpoint, the log holds nothing that a mount would need.
    if core.store.is_writable() {
        engine.checkpoint()?;
    }
    for finding in core.store.verify_roots(&core.last_checkpoint.lock().superblock)? {
        match finding {
            RootFinding::Behind(what) | RootFinding::Healed(what) => survey.healed.push(what),
            RootFinding::Lost(what) => survey.problems.push(what),
        }
    }
    core.index.verify(&mut |finding| match finding {
        Finding::Uses(_) => {}
        Finding::Healed(what) => survey.healed.push(format!("index: {what}")),
        Finding::Broken(what) => survey.problems.push(format_args!("index: {what}")),
        Finding::Lost(range) => {
            survey.problems.push(describe_lost(&range));
            survey.incomplete.extend(range.versions);
        }
    })?;
    Ok(survey)
}
