//! `status`: the daemon's figures, section by section. A key that ends in `_bytes` is shown as a size.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Map, Value};
use stratafs_fs::Escaped;
use stratafs_fs::control::{self, Command};

use crate::failure::{About, Outcome};
use crate::offline::{self, Opened};
use crate::passphrase::KeyFile;
use crate::{output, size};

/// Show space, index levels, caches, I/O back end and errors seen
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs status mnt")]
pub(crate) struct Status {
    /// Any path inside the mount, or an image
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeyFile,
}

impl Status {
    pub(crate) fn run(self) -> Outcome {
        status(&self.dir, self.json, &self.key)
    }
}

fn status(dir: &Path, json: bool, key: &KeyFile) -> Outcome {
    let sections = match offline::open(dir, key)? {
        Opened::Mount(mount) => mount.ask("counting", &Command::Status)?,
        Opened::Image(fs) => control::status(&fs, &dir.canonicalize().about(dir)?, None).about(dir)?,
    };
    output::print(|out| {
        if json {
            return writeln!(out, "{:#}", Value::from_iter(sections));
        }
        sections.iter().try_for_each(|(title, fields)| write_section(out, title, fields))
    })
}

fn write_section(out: &mut dyn Write, title: &str, fields: &Map<String, Value>) -> io::Result<()> {
    writeln!(out, "{title}")?;
    for (key, value) in fields {
        let lines = match value {
            Value::Array(items) if !items.is_empty() => items.iter().map(|item| show(key, item)).collect(),
            _ => vec![show(key, value)],
        };
        for (index, line) in lines.iter().enumerate() {
            writeln!(out, "  {:20}{line}", if index == 0 { label(key) } else { String::new() })?;
        }
    }
    Ok(())
}

fn label(key: &str) -> String {
    key.trim_end_matches("_bytes").replace('_', " ")
}

fn show(key: &str, value: &Value) -> String {
    match value {
        Value::Number(number) => match (number.as_u64(), number.as_f64()) {
            (Some(bytes), _) if key.ends_with("_bytes") => size::show(bytes),
            (None, Some(ratio)) => format!("{ratio:.2}"),
            _ => number.to_string(),
        },
        Value::String(text) if text.contains(char::is_control) => Escaped(text.as_bytes()).to_string(),
        Value::String(text) => text.clone(),
        Value::Bool(truth) => if *truth { "yes" } else { "no" }.into(),
        Value::Object(fields) => {
            let fields = fields.iter().map(|(key, value)| format!("{} {}", label(key), show(key, value)));
            fields.collect::<Vec<_>>().join(", ")
        }
        Value::Null | Value::Array(_) => "none".into(),
    }
}
