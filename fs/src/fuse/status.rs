//! What `stratafs status` reports. The keys are those of its JSON, and sizes end in `_bytes`.

use serde_json::{Value, json};

use super::state::MountState;
use crate::{Escaped, Result};

pub(super) fn status(state: &MountState) -> Result<Vec<(&'static str, Value)>> {
    let engine = state.fs.engine();
    let (format, stats) = (engine.info(), engine.stats());
    let (space, index, io, errors) = (stats.space, stats.index, stats.io, stats.errors);
    let data = state.fs.with_version(state.ids.mounted, |version| engine.version(version))?;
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
    let version = state.fs.version(state.ids.mounted)?;
    let is_writable = version.kind == crate::VersionKind::Branch && !stats.read_only;
    let mount = json!({
        "image": state.options.source.to_string_lossy(),
        "label": format.label,
        "uuid": format.uuid.to_string(),
        "version": Escaped(&version.name).to_string(),
        "access": if is_writable { "rw" } else { "ro" },
        "read_only": stats.read_only,
        "pid": std::process::id(),
    });
    let space = json!({
        "total_bytes": space.total_bytes,
        "used_bytes": space.total_bytes.saturating_sub(space.free_bytes),
        "free_bytes": space.free_bytes,
        "available_bytes": space.available_bytes,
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
    Ok(vec![
        ("mount", mount),
        ("space", space),
        ("compression", compression),
        ("index", index),
        ("caches", caches),
        ("io", io),
        ("errors", errors),
    ])
}
