//! What a switch needs from whoever serves the branch to programs.

use super::transition::Transition;
use crate::{NodeId, Result};

/// What programs may do with a branch.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Access {
    /// Anything.
    #[default]
    Full,
    /// Reading and opening files. This may last as long as a build.
    Read,
    /// Nothing. This lasts for one commit.
    None,
}

/// An open file that a switch changes, renames or removes.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct ChangedOpenFile {
    /// The file.
    pub node: NodeId,
    /// Whether its bytes change in place.
    pub is_rewritten: bool,
    /// Whether it has no name afterwards.
    pub is_unnamed: bool,
}

/// Takes part in the switches of one branch. `()` is the observer of a branch that no program uses.
pub trait Observer {
    /// Returns once no program does more than `access` allows.
    fn set_access(&self, _access: Access) {}

    /// The regular files that programs have open or mapped.
    fn open_files(&self) -> Vec<NodeId> {
        Vec::new()
    }

    /// Is called with no access, just before the switch. An error prevents it.
    fn approve(&self, _changed: &[ChangedOpenFile]) -> Result<()> {
        Ok(())
    }

    /// Is called with no access, just after the switch.
    fn switched(&self, _transition: Transition) {}

    /// Is called after [`switched`](Self::switched), with full access and no lock held.
    fn catch_up(&self) {}
}

impl Observer for () {}
