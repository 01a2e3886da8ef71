//! The three versions of a merge. Whatever is known of each is kept in an array of three, in this order.

use stratafs_engine::View;

use super::types::Side;

pub(super) const BASE: usize = 0;
pub(super) const SOURCE: usize = 1;
pub(super) const TARGET: usize = 2;

pub(super) type Views<'a> = [&'a View; 3];

/// Where a side is in such an array.
pub(super) fn index_of(side: Side) -> usize {
    if side == Side::Source { SOURCE } else { TARGET }
}
