//! The sets of keys, each in the order of insertion and without repeats.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::hash::Hash;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::{fs, io};

use smallvec::SmallVec;
use stratafs_engine::codec::Encode;

/// A key in the form that suits the peers best. The radix tree gets its bytes.
pub(super) trait Key: Ord + Hash + Clone + Send + Sync + 'static {
    fn bytes(&self) -> impl Borrow<[u8]>;
}

impl Key for u32 {
    fn bytes(&self) -> impl Borrow<[u8]> {
        self.to_be_bytes()
    }
}

/// Most filesystem keys fit inline, so a peer seldom follows a pointer to compare one.
pub(super) type Bytes = SmallVec<[u8; 24]>;

impl Key for Bytes {
    fn bytes(&self) -> impl Borrow<[u8]> {
        self.as_slice()
    }
}

/// Consecutive integers, ascending.
pub(super) fn dense(count: usize) -> Vec<u32> {
    (0..).take(count).collect()
}

/// Uniformly random integers.
pub(super) fn sparse(count: usize) -> Vec<u32> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut keys = Vec::new();
    while keys.len() < count {
        keys.resize_with(count, || rng.u32(..));
        keys.sort_unstable();
        keys.dedup();
    }
    rng.shuffle(&mut keys);
    keys
}

/// The keys that copying `tree` into a filesystem writes, over and over: for each file its inode record, its
/// back-reference, and its entries in its directory's name index and list index.
pub(super) fn filesystem(count: usize, tree: &Path) -> io::Result<Vec<Bytes>> {
    let files = list(tree, count)?;
    if files.is_empty() {
        return Err(io::Error::other("the directory is empty"));
    }
    let roots = (1..).step_by(files.len() + 1);
    let copies = roots.flat_map(|root| files.iter().zip(root + 1..).map(move |(file, inode)| (root, file, inode)));
    let keys = copies.flat_map(|(root, File { directory, position, name }, inode)| {
        let [inode, directory, cookie] = [inode, root + directory, *position].map(ordered);
        let keys: [&[&[u8]]; 4] = [
            &[b"i", &inode, &[0]],
            &[b"i", &inode, &[1], &directory, name],
            &[b"n", &directory, name],
            &[b"l", &directory, &cookie],
        ];
        keys.map(|parts| Bytes::from_slice(&parts.concat()))
    });
    Ok(keys.take(count).collect())
}

fn ordered(number: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    bytes.put_ordered(number as u64);
    bytes
}

struct File {
    /// 0 for the root, or else one more than the directory's index in the list.
    directory: usize,
    position: usize,
    name: Vec<u8>,
}

/// About `limit` of the files below `root`. Directories inside it that cannot be read count as empty.
fn list(root: &Path, limit: usize) -> io::Result<Vec<File>> {
    fs::read_dir(root)?;
    let (mut files, mut pending) = (Vec::new(), VecDeque::from([(0, root.to_owned())]));
    while let Some((directory, path)) = pending.pop_front().filter(|_| files.len() < limit) {
        for (position, entry) in fs::read_dir(path).into_iter().flatten().flatten().enumerate() {
            files.push(File { directory, position, name: entry.file_name().into_vec() });
            if entry.file_type()?.is_dir() {
                pending.push_back((files.len(), entry.path()));
            }
        }
    }
    Ok(files)
}
