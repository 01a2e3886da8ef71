//! Checking the trees on the device, and cutting out what is lost.

use std::collections::HashMap;
use std::sync::Arc;

use super::forest::Forest;
use super::link::Location;
use super::node::{Link, Node};
use super::pager::Pager;
use super::stored_trees::StoredTrees;
use super::survey::{Depth, Survey};
use super::tree::TreeEditor;
use crate::index::{Finding, LostRange};
use crate::types::BlockAddr;
use crate::{Error, Result};

pub(super) fn verify(pager: &Pager, stored_trees: &StoredTrees, report: &mut dyn FnMut(Finding)) -> Result<()> {
    let catalog = &stored_trees.catalog;
    let mut uses = |extent| report(Finding::Uses(extent));
    stored_trees.freed.iter().copied().for_each(&mut uses);
    let mut trees = Survey::of_versions(pager, catalog, Depth::Leaves, &mut uses)?;
    let counts = Survey::of_tree(pager, catalog.counts.as_ref(), &mut uses)?;

    // A lost branch hides references, so the counts can be judged only if there is none.
    if counts.lost.is_empty() && trees.lost.iter().all(|lost| lost.pointer.level == 0) {
        if (trees.blocks, counts.blocks) != (catalog.sizes.tree_blocks, catalog.sizes.count_blocks) {
            report(Finding::Broken("the B-tree's recorded size is not that of its nodes".into()));
        }
        let mut compare = |address: BlockAddr, recorded, found| {
            if recorded != found {
                let block = address.0;
                report(Finding::Broken(format!(
                    "B-tree node at block {block} has {found} references and a count of {recorded}"
                )));
            }
        };
        match stored_trees.counts.for_each(pager, |node, count| {
            compare(node, count, trees.references.remove(&node).unwrap_or(0));
        }) {
            Ok(()) => trees.shared().into_iter().for_each(|(node, found)| compare(node, 1, found)),
            Err(Error::Damaged(cause)) => report(Finding::Broken(format!("damaged {cause}"))),
            Err(error) => return Err(error),
        }
    }
    for lost in counts.lost {
        report(Finding::Broken(format!("reference counts are in a damaged {}", lost.cause)));
    }
    for lost in trees.lost {
        if !lost.range.versions.is_empty() {
            report(Finding::Lost(lost.range));
        } else if lost.pointer.level > 0 {
            report(Finding::Broken(format!("a removed version has a damaged {}", lost.cause)));
        }
    }
    Ok(())
}

/// Puts an empty subtree in the place of each lost node, and rebuilds the counts.
pub(super) fn drop_lost(
    editor: TreeEditor<'_>,
    stored_trees: &mut StoredTrees,
    forest: &mut Forest,
) -> Result<Vec<LostRange>> {
    let pager = editor.pager;
    let survey = Survey::of_versions(pager, &stored_trees.catalog, Depth::Leaves, &mut |_| {})?;
    let counts = Survey::of_tree(pager, stored_trees.catalog.counts.as_ref(), &mut |_| {})?;
    let mut pruner = Pruner { editor, survey: &survey, done: HashMap::new() };
    forest.replace_roots(|root| pruner.prune(root, &[]))?;

    stored_trees.recount(pager, &survey)?;
    stored_trees.catalog.sizes.count_blocks = counts.blocks;
    stored_trees.disowned.extend(survey.lost.iter().chain(&counts.lost).map(|lost| lost.pointer.address()));
    while !stored_trees.catalog.garbage.is_empty() {
        stored_trees.collect_garbage(pager)?;
    }
    Ok(survey.lost.into_iter().map(|lost| lost.range).filter(|range| !range.versions.is_empty()).collect())
}

#[derive(Eq, Hash, PartialEq)]
enum Identity {
    Device(BlockAddr),
    Memory(*const Node),
}

struct Pruner<'a> {
    editor: TreeEditor<'a>,
    survey: &'a Survey,
    /// What each node became, so that versions go on sharing it. The old link keeps its identity from being reused.
    done: HashMap<Identity, (Link, Option<Link>)>,
}

impl Pruner<'_> {
    /// The subtree without its lost nodes, or `None` if it has none.
    fn prune(&mut self, link: &Link, low: &[u8]) -> Result<Option<Link>> {
        let identity = match link.locate() {
            Location::Memory(node) => Identity::Memory(Arc::as_ptr(&node)),
            Location::Device(pointer) => Identity::Device(pointer.address()),
        };
        if let Some((_, pruned)) = self.done.get(&identity) {
            return Ok(pruned.clone());
        }
        let pruned = match &identity {
            Identity::Memory(_) => self.prune_children(link)?,
            Identity::Device(address) => {
                let Some(below) = self.survey.losses_below.get(address) else { return Ok(None) };
                let mut lost = below.iter().map(|&position| &self.survey.lost[position].pointer);
                match lost.find(|pointer| pointer.address() == *address) {
                    Some(pointer) => Some(self.empty_subtree(pointer.level, low)),
                    None => self.prune_children(link)?,
                }
            }
        };
        self.done.insert(identity, (link.clone(), pruned.clone()));
        Ok(pruned)
    }

    fn prune_children(&mut self, link: &Link) -> Result<Option<Link>> {
        let node = self.editor.pager.follow(link)?;
        let mut copy = None;
        for index in (0..node.len()).filter(|_| !node.is_leaf()) {
            if let Some(child) = self.prune(&node.child(index)?, node.key(index))? {
                let copy = copy.get_or_insert_with(|| Node::clone(&node));
                copy.remove(index);
                copy.insert_child(index, node.key(index), child);
            }
        }
        Ok(copy.map(|copy| Link::new(copy, self.editor.meter)))
    }

    fn empty_subtree(&self, level: u8, low: &[u8]) -> Link {
        (1..=level).fold(self.editor.empty_tree(), |child, level| {
            let mut node = Node::new(level);
            node.insert_child(0, low, child);
            Link::new(node, self.editor.meter)
        })
    }
}
