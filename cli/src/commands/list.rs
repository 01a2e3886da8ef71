//! `list`: the tree of versions.
//!
//! Of a version's children, the one with most descendants continues in its parent's column, after the others, which
//! step to the right. So a chain of any length stays flat, and no tree is indented more than log2 of its size.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};
use stratafs_fs::Escaped;
use stratafs_fs::control::{Command, Listed};

use crate::failure::{About, Outcome};
use crate::offline::{self, Opened};
use crate::output::{self, set_name};
use crate::passphrase::KeyFile;
use crate::{size, table};

/// Draw the tree of versions, with the space that each sees and holds
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs list mnt")]
pub(crate) struct List {
    /// Any path inside the mount, or an image
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeyFile,
}

impl List {
    pub(crate) fn run(self) -> Outcome {
        list(&self.dir, self.json, &self.key)
    }
}

fn list(dir: &Path, json: bool, key: &KeyFile) -> Outcome {
    let versions: Vec<Listed> = match offline::open(dir, key)? {
        Opened::Mount(mount) => mount.ask("counting", &Command::List)?,
        Opened::Image(fs) => fs.version_tree().about(dir)?.iter().map(|entry| Listed::new(entry, None)).collect(),
    };
    let indexes: HashMap<_, _> = versions.iter().map(|listed| listed.version.handle).zip(0..).collect();
    let parents: Vec<_> = versions.iter().map(|listed| indexes.get(&listed.parent?).copied()).collect();
    if json {
        let parent = |index: &Option<usize>| index.map(|index| &versions[index]);
        return output::print_json_array(versions.iter().zip(parents.iter().map(parent)).map(to_json));
    }
    let row = |(index, stem): (usize, String)| {
        let listed: &Listed = &versions[index];
        let note = match (listed.mounted, listed.version.automatic) {
            (true, _) => "mounted",
            (_, true) => "automatic",
            _ => "",
        };
        let (name, created) = (Escaped(&listed.version.name), output::time(listed.version.created_seconds));
        let (sees, holds) = (size::show(listed.logical_bytes), size::show(listed.exclusive_bytes));
        [format!("{stem} {name}"), kind(listed).into(), created, sees, holds, note.into()]
    };
    let heading = ["NAME", "KIND", "CREATED", "SEES", "EXCLUSIVE", ""].map(String::from);
    let rows = [heading].into_iter().chain(draw(&parents).into_iter().map(row)).collect();
    output::print_lines(&table::lay_out(rows, table::terminal_columns()).join("\n"))
}

fn kind(listed: &Listed) -> &'static str {
    if listed.version.is_snapshot { "snapshot" } else { "branch" }
}

fn to_json((listed, parent): (&Listed, Option<&Listed>)) -> Value {
    let mut object = json!({
        "kind": kind(listed),
        "parent": null,
        "uuid": listed.version.uuid,
        "created": output::time(listed.version.created_seconds),
        "mounted": listed.mounted,
        "automatic": listed.version.automatic,
        "logical_bytes": listed.logical_bytes,
        "exclusive_bytes": listed.exclusive_bytes,
        "quota_bytes": listed.settings.quota_bytes,
        "expires": listed.settings.expires_seconds.map(output::time),
        "protected": listed.settings.protected,
    });
    set_name(&mut object, "name", &listed.version.name);
    if let Some(parent) = parent {
        set_name(&mut object, "parent", &parent.version.name);
    }
    object
}

/// The rows of a forest whose parents come before their children: each node, and the lines that lead to it.
fn draw(parents: &[Option<usize>]) -> Vec<(usize, String)> {
    let mut weights = vec![1; parents.len()];
    let mut children = vec![Vec::new(); parents.len()];
    let mut pending = Vec::new();
    for (node, parent) in parents.iter().enumerate().rev() {
        match *parent {
            Some(parent) => {
                weights[parent] += weights[node];
                children[parent].push(node);
            }
            None => pending.push((node, 0, false)),
        }
    }
    let mut rows = Vec::new();
    while let Some((node, depth, forks)) = pending.pop() {
        let stem = if forks { "│ ".repeat(depth - 1) + "├─" } else { "│ ".repeat(depth) };
        rows.push((node, stem + if children[node].is_empty() { "○" } else { "●" }));
        let heaviest = children[node].iter().copied().max_by_key(|&child| weights[child]);
        pending.extend(heaviest.map(|child| (child, depth, false)));
        pending.extend(
            children[node].iter().filter(|&&child| Some(child) != heaviest).map(|&child| (child, depth + 1, true)),
        );
    }
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn side_branches_step_right_and_the_main_line_goes_on() {
        let parents = [None, Some(0), Some(0), Some(1), Some(2), Some(2), None];
        let rows: Vec<_> = draw(&parents).into_iter().map(|(node, stem)| format!("{stem} {node}")).collect();
        assert_eq!(rows, ["● 0", "├─● 1", "│ ○ 3", "● 2", "├─○ 5", "○ 4", "○ 6"]);
    }

    #[test]
    fn a_long_chain_stays_flat() {
        let parents: Vec<_> = (0..100_000_usize).map(|node| node.checked_sub(1)).collect();
        assert!(draw(&parents).iter().all(|(_, stem)| stem.chars().count() == 1));
    }
}
