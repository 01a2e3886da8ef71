//! Range scans.
//!
//! Leaves that are shared between versions cannot point at their neighbours, so a scan keeps its path from the root.
//! When it has to go to the device it also reads the next siblings in its range, in one batch that grows as the scan
//! goes on: a scan that stops early wastes little, and a long one keeps the device busy.

use std::collections::VecDeque;
use std::sync::Arc;

use super::link::Location;
use super::node::{Bounds, Link, Node};
use super::pager::Pager;
use super::pointer::Pointer;
use crate::index::{Entry, Scan};
use crate::types::BlockAddr;
use crate::{Error, Result};

/// How many leaves each trip to the device reads. The last figure repeats.
const READ_AHEAD: [usize; 8] = [1, 2, 3, 5, 8, 13, 21, 32];

struct Frame {
    node: Arc<Node>,
    /// The next entry to return, or child to enter.
    next: usize,
}

pub(super) struct TreeScan<'a> {
    pager: &'a Pager,
    /// Taken once it has been entered.
    root: Option<&'a Link>,
    start: Vec<u8>,
    end: Vec<u8>,
    path: Vec<Frame>,
    /// Leaves read ahead, in order. They are kept here since a small cache might drop them first.
    ahead: VecDeque<(BlockAddr, Arc<Node>)>,
    trips: usize,
}

impl<'a> TreeScan<'a> {
    pub(super) fn new(pager: &'a Pager, root: &'a Link, start: &[u8], end: &[u8]) -> Self {
        let (start, end) = (start.to_vec(), end.to_vec());
        Self {
            pager,
            root: (start < end).then_some(root),
            start,
            end,
            path: Vec::new(),
            ahead: VecDeque::new(),
            trips: 0,
        }
    }

    /// Moves on until the path ends at an entry to return, or is empty.
    fn seek(&mut self) -> Result<()> {
        if let Some(root) = self.root {
            self.enter(self.pager.follow(root))?;
        }
        while let Some(Frame { node, next }) = self.path.last() {
            if *next == node.len() {
                self.path.pop();
            } else if node.key(*next) >= self.end.as_slice() {
                self.path.clear();
            } else if node.is_leaf() {
                break;
            } else {
                let (parent, index) = (Arc::clone(node), *next);
                let child = self.load_child(&parent, index);
                self.enter(child)?;
            }
        }
        Ok(())
    }

    /// Steps into a node, or over it if it is damaged. After any other error the next call tries it again.
    fn enter(&mut self, loaded: Result<Arc<Node>>) -> Result<()> {
        if let Err(error) = &loaded
            && !matches!(error, Error::Damaged(_))
        {
            return loaded.map(drop);
        }
        self.root = None;
        let mut bounds = Bounds::default();
        if let Some(parent) = self.path.last_mut() {
            parent.next += 1;
        }
        for frame in &self.path {
            bounds = frame.node.child_bounds(frame.next - 1, bounds);
        }
        let node = loaded?;
        if !node.fits(bounds) {
            return Err(Error::damaged("B-tree node: keys outside its bounds"));
        }
        let next = if node.is_leaf() {
            node.search(&self.start).unwrap_or_else(|index| index)
        } else {
            node.child_index(&self.start)
        };
        self.path.push(Frame { node, next });
        Ok(())
    }

    fn load_child(&mut self, parent: &Node, index: usize) -> Result<Arc<Node>> {
        let link = parent.child(index)?;
        let pointer = match link.locate() {
            Location::Memory(node) => return Ok(node),
            Location::Device(pointer) => pointer,
        };
        if pointer.level == 0 && self.ahead.is_empty() && !self.pager.is_cached(pointer) {
            self.read_ahead(parent, index);
        }
        match self.ahead.pop_front_if(|(address, _)| *address == pointer.address()) {
            Some((_, node)) => Ok(node),
            None => self.pager.load(pointer),
        }
    }

    /// A leaf that fails here is left for the scan to meet in its turn.
    fn read_ahead(&mut self, parent: &Node, first: usize) {
        let window = READ_AHEAD[self.trips.min(READ_AHEAD.len() - 1)];
        self.trips += 1;
        let in_range = (first..parent.len()).take(window).take_while(|&index| parent.key(index) < self.end.as_slice());
        let links: Vec<Link> = in_range.filter_map(|index| parent.child(index).ok()).collect();
        let missing = links.iter().filter_map(|link| match link.locate() {
            Location::Device(pointer) if !self.pager.is_cached(pointer) => Some(pointer),
            _ => None,
        });
        let missing: Vec<&Pointer> = missing.collect();
        if missing.len() > 1 {
            for (pointer, node) in missing.iter().zip(self.pager.read_many(&missing)) {
                self.ahead.extend(node.map(|node| (pointer.address(), self.pager.remember(pointer, node))));
            }
        }
    }
}

impl Scan for TreeScan<'_> {
    fn next(&mut self) -> Result<Option<Entry<'_>>> {
        self.seek()?;
        let Some(Frame { node, next }) = self.path.last_mut() else { return Ok(None) };
        let index = *next;
        *next += 1;
        Ok(Some((node.key(index), node.value(index))))
    }
}
