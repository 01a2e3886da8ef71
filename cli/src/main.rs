//! A FUSE filesystem with instant snapshots, branches, diffs and merges.

fn main() {}
