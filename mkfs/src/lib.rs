//! Creates stratafs images.
