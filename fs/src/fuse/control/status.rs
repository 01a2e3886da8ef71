//! What `stratafs status` reports. The keys are those of its JSON, and sizes end in `_bytes`.

use std::path::Path;

use serde_json::{Map, Value, json};

use crate::{Escaped, Filesystem, Handle, MAIN_BRANCH, Result};

/// The title and the fields of each section.
pub type Sections = Vec<(String, Map<String, Value>)>;

/// The status of the filesystem in `image`. Without a `mounted` version, it lacks what only a daemon has.
pub fn status(fs: &Filesystem, image: &Path, mounted: Option<Handle>) -> Result<Sections> {
    let engine = fs.engine();
    let (format, stats) = (engine.info(), engine.stats());
    let (space, index, io, errors) = (stats.space, stats.index, stats.io, stats.errors);
    let version = mounted.map_or_else(|| fs.version_named(MAIN_BRANCH), |mounted| fs.version(mounted).map(Some))?;
    let data = version.as_ref().map(|named| fs.with_version(named.handle, |version| engine.version(version)));
    let data = data.transpose()?.flatten();
    let (logical_bytes, stored_bytes) = data.map_or((0, 0), |data| (data.logical_bytes, data.stored_bytes));
    let levels = index.levels.iter().map(|level| {
        json!({
            "level": level.level,
            "arrays": level.arrays,
            "entries": level.entries,
            "stored_bytes": level.stored_bytes,
            "min_density": level.min_density,
        })
    });
    let is_writable =
        version.as_ref().is_some_and(|version| version.kind == crate::VersionKind::Branch) && !stats.read_only;
    let mount = json!({
        "image": image.to_string_lossy(),
        "label": format.label,
        "uuid": format.uuid.to_string(),
        "version": version.map(|version| Escaped(&version.name).to_string()),
        "access": if is_writable { "rw" } else { "ro" },
        "read_only": stats.read_only,
        "pid": mounted.map(|_| std::process::id()),
    });
    let space = json!({
        "total_bytes": space.total_bytes,
        "used_bytes": space.total_bytes.saturating_sub(space.free_bytes),
        "free_bytes": space.free_bytes,
        "available_bytes": space.available_bytes,
        "kept_for_merges_bytes": stats.kept_base_bytes,
        "reclaiming": stats.reclaiming,
    });
    let compression = json!({
        "method": stats.compression.to_string(),
        "logical_bytes": logical_bytes,
        "stored_bytes": stored_bytes,
        "ratio": if stored_bytes == 0 { 1.0 } else { logical_bytes as f64 / stored_bytes as f64 },
    });
    let caches = json!({
        "write_buffer_bytes": index.buffered_bytes,
        "cached_bytes": index.cached_bytes,
        "hits": index.cache_hits,
        "misses": index.cache_misses,
    });
    let index = json!({
        "kind": format.index.to_string(),
        "stored_bytes": index.stored_bytes,
        "levels": levels.collect::<Value>(),
    });
    let io = json!({
        "backend": io.backend,
        "reads": io.reads,
        "read_bytes": io.read_bytes,
        "writes": io.writes,
        "written_bytes": io.written_bytes,
        "flushes": io.flushes,
    });
    let errors = json!({
        "healed": errors.healed,
        "damaged": errors.damaged,
        "recent": errors.recent,
        "failure": errors.failure,
    });
    let mut sections = vec![
        ("mount", mount),
        ("space", space),
        ("compression", compression),
        ("index", index),
        ("caches", caches),
        ("io", io),
        ("errors", errors),
    ];
    sections.retain(|(title, _)| mounted.is_some() || !matches!(*title, "caches" | "io"));
    Ok(sections
        .into_iter()
        .map(|(title, json)| (title.into(), json.as_object().cloned().unwrap_or_default()))
        .collect())
}
