//! Checks and repairs stratafs images.
