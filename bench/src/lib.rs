//! Benchmarks of the stratafs engine and its peers.
