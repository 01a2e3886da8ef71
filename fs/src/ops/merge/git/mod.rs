//! Keeping every commit of a git repository that both sides changed.
//!
//! This runs after the files have been merged, and adds to the result what that would have lost: objects, branches, and
//! a new ref for each commit that is no longer on the ref it was on. It reads refs and reflogs as the files that they
//! are. It never reads an object, and runs neither git nor anything that the repository names.

mod keep;
mod reflog;
mod refs;
mod rescue;

pub(super) use keep::keep_commits;
