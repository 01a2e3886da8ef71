//! Warnings about the programs and mounts that a rollback, merge or restore has disturbed.

use std::io::{self, Write};

use stratafs_fs::Escaped;
use stratafs_fs::control::Disturbed;

/// The command has succeeded, whether or not anyone can read this.
fn warn(message: &str) {
    writeln!(io::stderr(), "stratafs: warning: {message}").ok();
}

/// A server that goes on running may write its old state back, and so undo a rollback.
pub(crate) fn warn_of_processes(disturbed: &Disturbed) {
    let mut message = match disturbed.file_count {
        0 => return,
        1 => "a file that changed was open or mapped; restart whatever uses it".into(),
        count => format!("{count} files that changed were open or mapped; restart whatever uses them"),
    };
    for process in &disturbed.processes {
        let path = if process.path.is_empty() { "a deleted file".into() } else { Escaped(&process.path).to_string() };
        message += &format!("\n  {} (process {}) uses {path}", Escaped(&process.name), process.pid);
    }
    warn(&message);
}

pub(crate) fn warn_of_mounts(disturbed: &Disturbed) {
    for path in &disturbed.unmounted {
        warn(&format!("{} was removed or replaced, so what was mounted there has been unmounted", Escaped(path)));
    }
}
