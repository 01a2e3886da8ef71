//! The structure of the crate: each layer uses only those below it, and no two modules use each other.

#![allow(clippy::unwrap_used, reason = "the helpers fail a test by panicking")]

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// Lowest first. The modules that are not listed are below all of these.
const LAYERS: [&str; 5] = ["volume", "posix", "ops", "filesystem", "fuse"];

type Module = Vec<String>;

/// The code of each module but the tests, without comments.
fn read_modules(path: &Path, module: &[String], modules: &mut BTreeMap<Module, String>) {
    for entry in path.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let inner = if ["mod", "lib"].contains(&&*name) { module.to_vec() } else { [module, &[name]].concat() };
        if path.is_dir() {
            read_modules(&path, &inner, modules);
        } else if !path.ends_with("tests.rs") {
            let text = std::fs::read_to_string(path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            modules
                .insert(inner, code.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n"));
        }
    }
}

/// Every path in a `use` tree such as `a::{b, c::{d, e}}`.
fn expand(tree: &str) -> Vec<Module> {
    let (mut paths, mut prefixes) = (Vec::new(), vec![String::new()]);
    for piece in tree.split_inclusive(['{', ',', '}']).map(str::trim) {
        let path = prefixes.last().unwrap().clone() + piece.trim_end_matches(['{', ',', '}']).trim();
        if piece.ends_with('{') {
            prefixes.push(path);
            continue;
        }
        paths.extend((!path.is_empty() && !path.ends_with("::")).then(|| path.split("::").map(String::from).collect()));
        prefixes.truncate(prefixes.len() - usize::from(piece.ends_with('}')));
    }
    paths
}

/// What a module imports from this crate, or with `pub` re-exports, as paths from the crate's root.
fn imports(module: &Module, modules: &BTreeMap<Module, String>, is_reexport: bool) -> Vec<Module> {
    let statements = modules[module].split(';').filter_map(|statement| statement.split_once("use "));
    let keywords: &[_] = if is_reexport { &["pub", "pub(crate)", "pub(super)"] } else { &[""] };
    let trees = statements.filter(|(before, _)| keywords.contains(&before.rsplit('\n').next().unwrap().trim()));
    let absolute = |path: Module| {
        let (ups, child) = (path.iter().take_while(|name| *name == "super").count(), [module, &path[..1]].concat());
        match &*path[0] {
            "crate" => Some(path[1..].to_vec()),
            _ => (ups > 0 || modules.contains_key(&child))
                .then(|| [&module[..module.len() - ups], &path[ups..]].concat()),
        }
    };
    trees.flat_map(|(_, tree)| expand(tree)).filter_map(absolute).collect()
}

/// The module that defines what a path names, behind any re-exports.
fn definition(path: &[String], modules: &BTreeMap<Module, String>) -> Module {
    let length = (0..=path.len()).rfind(|&length| modules.contains_key(&path[..length])).unwrap();
    let module = path[..length].to_vec();
    match imports(&module, modules, true).into_iter().find(|target| target.last() == path.get(length)) {
        Some(target) => definition(&[&target, &path[length + 1..]].concat(), modules),
        None => module,
    }
}

#[test]
fn each_layer_uses_only_those_below_and_no_two_modules_use_each_other() {
    let mut modules = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut modules);
    let layer = |module: &Module| module.first().and_then(|top| LAYERS.iter().position(|layer| layer == top));
    let (mut faults, mut sibling_uses) = (BTreeSet::new(), BTreeSet::new());
    for user in modules.keys() {
        for used in imports(user, &modules, false).iter().map(|path| definition(path, &modules)) {
            if layer(&used) > layer(user) {
                faults.insert(format!("{} uses {}", user.join("::"), used.join("::")));
            }
            // A use counts for the two modules, in one parent, that the user and the used lie in.
            if let Some(depth) = user.iter().zip(&used).position(|(a, b)| a != b) {
                sibling_uses.insert((user[..=depth].join("::"), used[..=depth].join("::")));
            }
        }
    }
    assert!(
        sibling_uses.contains(&("ops".into(), "volume".into())) && sibling_uses.len() > 200,
        "the imports were not found"
    );
    let mutual = sibling_uses.iter().filter(|(a, b)| a < b && sibling_uses.contains(&(b.clone(), a.clone())));
    faults.extend(mutual.map(|(a, b)| format!("{a} and {b} use each other")));
    assert!(faults.is_empty(), "{faults:#?}");
}
