//! The saved map against `BTreeMap`.
