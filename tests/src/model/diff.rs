//! What `diff` should print, found by comparing every name and every byte of two trees.

use std::collections::BTreeSet;

use stratafs_fs::{Difference, Escaped};

use super::{Link, ROOT, Tree};

/// The lines of a diff, in the order in which those of one path are printed.
#[derive(Eq, Ord, PartialEq, PartialOrd)]
enum Line {
    Deleted,
    RenamedTo(Vec<u8>),
    Added,
    Modified,
}

/// The differences between two trees.
pub fn diff(old: &Tree, new: &Tree) -> Vec<Difference> {
    let (old_links, new_links) = (old.links(), new.links());
    let (gone, come) = (only_in(&old_links, &new_links), only_in(&new_links, &old_links));
    let replaces =
        |link: &Link, others: &[&Link]| others.iter().any(|other| other.inode != link.inode && meet(link, other));
    let mut lines = BTreeSet::new();

    let mut unpaired = come.clone();
    for link in &gone {
        match unpaired.iter().position(|other| other.inode == link.inode) {
            Some(index) => lines.insert((link.path.clone(), Line::RenamedTo(unpaired.remove(index).path.clone()))),
            None => !replaces(link, &come) && lines.insert((link.path.clone(), Line::Deleted)),
        };
    }
    let is_changed = |inode| old.get(inode).zip(new.get(inode)).is_some_and(|(old, new)| old.differs_from(new));
    for link in &new_links {
        if come.contains(&link) && replaces(link, &gone) {
            lines.insert((link.path.clone(), Line::Modified));
        } else if unpaired.contains(&link) {
            lines.insert((link.path.clone(), Line::Added));
        } else if is_changed(link.inode) {
            lines.insert((link.path.clone(), Line::Modified));
        }
    }
    if is_changed(ROOT) {
        lines.insert((b".".to_vec(), Line::Modified));
    }

    let difference = |(path, line)| match line {
        Line::Deleted => Difference::Deleted(path),
        Line::RenamedTo(to) => Difference::Renamed { from: path, to },
        Line::Added => Difference::Added(path),
        Line::Modified => Difference::Modified(path),
    };
    lines.into_iter().map(difference).collect()
}

/// The links that have no counterpart of the same inode. One in the same directory goes before one with the same path.
fn only_in<'a>(links: &'a [Link], others: &[Link]) -> Vec<&'a Link> {
    let is_in = |link: &Link, all: &[Link]| all.iter().any(|it| it.inode == link.inode && same_entry(it, link));
    let others_left: Vec<_> = others.iter().filter(|other| !is_in(other, links)).collect();
    let keeps_path = |link: &Link| others_left.iter().any(|other| other.inode == link.inode && other.path == link.path);
    links.iter().filter(|link| !is_in(link, others) && !keeps_path(link)).collect()
}

fn same_entry(a: &Link, b: &Link) -> bool {
    a.directory == b.directory && a.name == b.name
}

fn meet(a: &Link, b: &Link) -> bool {
    same_entry(a, b) || a.path == b.path
}

/// Says how the differences that were found depart from those expected.
pub fn describe_mismatch(found: &[Difference], expected: &[Difference]) -> String {
    let line = |difference: &Difference| match difference {
        Difference::Added(path) => format!("A {}", Escaped(path)),
        Difference::Deleted(path) => format!("D {}", Escaped(path)),
        Difference::Modified(path) => format!("M {}", Escaped(path)),
        Difference::Renamed { from, to } => format!("R {} {}", Escaped(from), Escaped(to)),
        other => format!("{other:?}"),
    };
    let lines = |all: &[Difference]| all.iter().map(line).collect::<Vec<_>>().join(", ");
    format!("wrong differences\n   found    {}\n   expected {}", lines(found), lines(expected))
}
