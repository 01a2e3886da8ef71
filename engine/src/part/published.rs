//! Hands a writer's snapshots to readers on other threads, without a lock.

use arc_swap::ArcSwapOption;

use super::Part;
use super::revision::Revision;

/// The latest snapshot that a writer has published. Neither readers nor the writer ever wait.
///
/// The writer's next change to each path copies that path, so it pays to publish after a batch of changes.
///
/// ```
/// use stratafs_engine::part::{Part, Published};
///
/// let mut tree = Part::new();
/// let published = Published::new(&tree);
/// std::thread::scope(|scope| {
///     scope.spawn(|| assert_ne!(published.snapshot().len(), 1));
///     tree.insert(b"debit", -5);
///     tree.insert(b"credit", 5);
///     published.publish(&tree);
/// });
/// ```
pub struct Published<V>(ArcSwapOption<Revision<V>>);

impl<V> Published<V> {
    /// Starts with a snapshot of `tree`.
    pub fn new(tree: &Part<V>) -> Self {
        Self(ArcSwapOption::new(tree.revision.clone()))
    }

    /// Replaces the snapshot by one of `tree`.
    pub fn publish(&self, tree: &Part<V>) {
        self.0.store(tree.revision.clone());
    }

    /// The latest snapshot.
    pub fn snapshot(&self) -> Part<V> {
        Part { revision: self.0.load_full() }
    }
}
