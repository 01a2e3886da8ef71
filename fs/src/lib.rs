//! A versioned POSIX filesystem on the stratafs engine, with its FUSE adapter.
