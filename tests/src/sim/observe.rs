//! Reads a whole filesystem through its public API into a [`Model`], so that it can be compared with the expected one.

use std::collections::BTreeMap;

use stratafs_fs::{Attributes, Error, Filesystem, Handle, Kind, NamedVersion, NodeId, Result, VersionKind};

use crate::model::{Contents, Model, Name, Node, Tree, Version};

/// Files up to this size are read whole. In larger ones, what `SEEK_HOLE` calls a hole is taken to be zeros.
const DENSE_BYTES: u64 = 128 << 10;
const READ_BYTES: u64 = 1 << 20;

/// The errno for answers that contradict each other. The filesystem itself never gives it.
pub const CONTRADICTION: i32 = libc::EPROTO;

/// Every version, without orphans.
pub fn observe(filesystem: &Filesystem) -> Result<Model> {
    let mut model = Model::default();
    for version in versions(filesystem)? {
        let tree = observe_tree(filesystem, version.handle)?;
        let rules =
            if version.kind == VersionKind::Branch { filesystem.retention(version.handle)? } else { Vec::new() };
        let settings = filesystem.settings(version.handle)?;
        model.versions.insert(
            version.handle,
            Version { name: Name::new(version.name), kind: version.kind, rules, settings, tree },
        );
    }
    Ok(model)
}

/// Every version, including each orphan of `expected` that exists. Orphans cannot be found by listing.
pub fn observe_with_orphans(filesystem: &Filesystem, expected: &Model) -> Result<Model> {
    let mut model = observe(filesystem)?;
    for (handle, version) in &mut model.versions {
        for inode in expected.versions.get(handle).into_iter().flat_map(|version| version.tree.orphans()) {
            match filesystem.attributes(NodeId::new(*handle, inode)) {
                Err(error) if error.errno() == libc::ESTALE => {}
                attributes => {
                    _ = version.tree.0.entry(inode).or_insert(observe_node(filesystem, &attributes?)?.into());
                }
            }
        }
    }
    Ok(model)
}

/// The named versions.
pub fn versions(filesystem: &Filesystem) -> Result<Vec<NamedVersion>> {
    let mut versions = Vec::new();
    for kind in [VersionKind::Branch, VersionKind::Snapshot] {
        filesystem.read_versions(kind, Handle(0), |version| {
            versions.push(version.clone());
            true
        })?;
    }
    Ok(versions)
}

/// All that can be reached from the root of a version.
pub fn observe_tree(filesystem: &Filesystem, version: Handle) -> Result<Tree> {
    let mut tree = Tree::default();
    let mut pending = vec![(filesystem.attributes(version.root())?, version.root())];
    while let Some((attributes, parent)) = pending.pop() {
        if tree.get(attributes.node.inode()).is_some() {
            continue;
        }
        let mut node = observe_node(filesystem, &attributes)?;
        if node.is_directory() {
            for (name, child) in list(filesystem, attributes.node, parent)? {
                node.entries.insert(name, child.node.inode());
                pending.push((child, attributes.node));
            }
        }
        tree.0.insert(attributes.node.inode(), node.into());
    }
    Ok(tree)
}

fn list(filesystem: &Filesystem, directory: NodeId, parent: NodeId) -> Result<BTreeMap<Name, Attributes>> {
    let mut listed = Vec::new();
    filesystem.read_folder(directory, 0, |entry| {
        listed.push((Name::new(entry.name), entry.node, entry.kind));
        true
    })?;
    let dots = [(Name::new("."), directory, Kind::Directory), (Name::new(".."), parent, Kind::Directory)];
    let contradiction = |what| Error::new(CONTRADICTION, format!("the listing of {directory:?} {what}: {listed:?}"));
    let mut entries = BTreeMap::new();
    for (name, node, kind) in listed.strip_prefix(&dots).ok_or_else(|| contradiction("has wrong dots"))? {
        let found = filesystem.lookup(directory, &name.0)?.filter(|found| (found.node, found.kind) == (*node, *kind));
        if entries.insert(name.clone(), found.ok_or_else(|| contradiction("disagrees with lookup"))?).is_some() {
            return Err(contradiction("repeats a name"));
        }
    }
    Ok(entries)
}

/// One inode. The entries of a directory are left out.
pub fn observe_node(filesystem: &Filesystem, attributes: &Attributes) -> Result<Node> {
    let &Attributes { node, kind, mode, uid, gid, rdev, links, atime, mtime, ctime, btime, size, .. } = attributes;
    let contents = match kind {
        Kind::File => observe_data(filesystem, node, size)?,
        Kind::Symlink => filesystem.read_link(node)?[..].into(),
        _ => Contents::default(),
    };
    if kind != Kind::Directory && contents.size_bytes() != size {
        return Err(Error::new(CONTRADICTION, format!("{node:?} has size {size} and holds {contents:?}")));
    }
    let mut xattrs = BTreeMap::new();
    for name in filesystem.xattr_names(node)? {
        let value = filesystem.xattr(node, &name)?.ok_or(Error::new(CONTRADICTION, "a listed attribute is missing"))?;
        xattrs.insert(Name::new(name), value[..].into());
    }
    let entries = BTreeMap::new();
    Ok(Node { kind, mode, uid, gid, rdev, links, atime, mtime, ctime, btime, contents, xattrs, entries })
}

fn observe_data(filesystem: &Filesystem, node: NodeId, size: u64) -> Result<Contents> {
    if size <= DENSE_BYTES {
        return Ok(filesystem.read(node, 0, size as usize + 1)?[..].into());
    }
    let mut contents = Contents::default();
    contents.resize(size);
    let mut end = 0;
    loop {
        let start = match filesystem.seek_data(node, end) {
            Err(error) if error.errno() == libc::ENXIO => return Ok(contents),
            found => found?,
        };
        let previous_end = std::mem::replace(&mut end, filesystem.seek_hole(node, start)?);
        if start < previous_end || end <= start {
            return Err(Error::new(CONTRADICTION, format!("{node:?} has data at {start}..{end} after {previous_end}")));
        }
        for offset in (start..end).step_by(READ_BYTES as usize) {
            contents.write(offset, &filesystem.read(node, offset, (end - offset).min(READ_BYTES) as usize)?);
        }
    }
}
