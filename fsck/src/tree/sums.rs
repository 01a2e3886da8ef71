//! Cross-checks directories without point lookups, through sums for each inode that are zero in a consistent tree.
//!
//! Each link is stored three times: by name, in listing order, and as a back-reference. Each record adds or subtracts a
//! hash of its contents to a sum of the directory, chosen so that the three cancel if they agree. In the same way, each
//! back-reference adds 1 to the directory's entries, and the directory's inode subtracts its stored count.

use stratafs_engine::cbt::Aggregator;
use stratafs_engine::{Object, Result};
use stratafs_fs::Kind;
use stratafs_fs::records::NameEntry;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::File;

#[derive(Clone, Copy)]
pub(super) enum Sum {
    Entries,
    Subdirectories,
    Agreement,
    AllocatedBytes,
}

const SUM_COUNT: usize = Sum::AllocatedBytes as usize + 1;

pub(super) struct Sums {
    sums: Aggregator<1, SUM_COUNT>,
    /// Consecutive records mostly concern one directory, so they are summed here before they reach the aggregator.
    pending: (Object, [u64; SUM_COUNT]),
}

fn hash(name: &[u8], inode: Object, kind: Option<Kind>, cookie: Option<u64>) -> u64 {
    let fields = [inode.0, kind.map_or(0, Kind::mode_bits).into(), cookie.is_some().into(), cookie.unwrap_or(0)];
    xxh3_64_with_seed(name, xxh3_64_with_seed(fields.map(u64::to_le_bytes).as_flattened(), 0))
}

impl Sums {
    pub(super) fn new(memory_bytes: usize) -> Self {
        Self { sums: Aggregator::new(memory_bytes), pending: (Object(0), [0; SUM_COUNT]) }
    }

    /// Adds `amount` times `sign`.
    pub(super) fn add(&mut self, inode: Object, sum: Sum, sign: i64, amount: u64) -> Result<()> {
        if inode != self.pending.0 {
            self.flush(inode)?;
        }
        let total = &mut self.pending.1[sum as usize];
        *total = total.wrapping_add(amount.wrapping_mul(sign.cast_unsigned()));
        Ok(())
    }

    fn flush(&mut self, next: Object) -> Result<()> {
        let (inode, sums) = std::mem::replace(&mut self.pending, (next, [0; SUM_COUNT]));
        if sums == [0; SUM_COUNT] { Ok(()) } else { self.sums.add([inode.0], sums) }
    }

    /// Adds an inode's links to the counts of their directories. For a directory, also subtracts its stored counts.
    pub(super) fn add_counts(&mut self, file: &File, sign: i64) -> Result<()> {
        let directory = file.inode.filter(|inode| inode.kind == Kind::Directory);
        for link in &file.links {
            self.add(link.parent, Sum::Entries, sign, 1)?;
            self.add(link.parent, Sum::Subdirectories, sign, directory.is_some().into())?;
        }
        directory.map_or(Ok(()), |directory| {
            self.add(file.id, Sum::Entries, -sign, directory.size)?;
            self.add(file.id, Sum::Subdirectories, -sign, directory.links.saturating_sub(2).into())
        })
    }

    pub(super) fn add_back_references(&mut self, file: &File) -> Result<()> {
        let mut links = file.links.iter();
        links
            .try_for_each(|link| self.add(link.parent, Sum::Agreement, 1, hash(&link.name, file.id, file.kind(), None)))
    }

    pub(super) fn add_name(&mut self, directory: Object, name: &[u8], entry: NameEntry) -> Result<()> {
        self.add(directory, Sum::Agreement, -1, hash(name, entry.inode, Some(entry.kind), None))?;
        self.add(directory, Sum::Agreement, 1, hash(name, entry.inode, Some(entry.kind), Some(entry.cookie)))
    }

    pub(super) fn add_listed(&mut self, directory: Object, name: &[u8], entry: NameEntry) -> Result<()> {
        self.add(directory, Sum::Agreement, -1, hash(name, entry.inode, Some(entry.kind), Some(entry.cookie)))
    }

    /// The inodes whose sums are not zero, each with a description of the fault.
    pub(super) fn faults(mut self) -> Result<impl Iterator<Item = Result<(Object, &'static str)>>> {
        self.flush(Object(0))?;
        let meaning = |sums: [u64; SUM_COUNT]| match sums {
            _ if sums[Sum::Agreement as usize] != 0 => "its names, its listing and the inodes in it disagree",
            _ if sums[Sum::Entries as usize] != 0 => "its count of entries is wrong",
            _ if sums[Sum::Subdirectories as usize] != 0 => "its link count does not match its subdirectories",
            _ => "its count of allocated bytes is wrong",
        };
        Ok(self.sums.finish()?.map(move |row| row.map(|row| (Object(row.key[0]), meaning(row.value)))))
    }
}
