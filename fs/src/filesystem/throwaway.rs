//! The methods for throwaway branches.

use crate::ops::throwaway;
use crate::{Filesystem, Handle, NamedVersion, Result};

impl Filesystem {
    /// Makes a branch that the next [`open`](Self::open) deletes, unless it has been renamed or protected.
    #[doc(hidden)]
    pub fn throwaway_branch(&self, source: Handle) -> Result<NamedVersion> {
        throwaway::create(&self.volume, source)
    }

    pub(super) fn delete_throwaway_branches(&self) -> Result<()> {
        let delete = |branch| if self.settings(branch)?.protected { Ok(()) } else { self.delete_version(branch) };
        throwaway::all(&self.volume)?.into_iter().try_for_each(delete)
    }
}
