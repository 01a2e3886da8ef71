//! How a command fails: one line on standard error, and an exit status.

use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use stratafs_fs::Escaped;

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub(crate) struct Failure {
    /// Empty if the cause has been reported already, and only the status remains to be set.
    message: String,
    status: u8,
}

impl Failure {
    pub(crate) fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), status: 1 }
    }

    pub(crate) fn usage(message: impl Display) -> Self {
        Self::new(message).with_status(2)
    }

    pub(crate) fn about(path: &Path, cause: impl Display) -> Self {
        Self::new(format!("{}: {cause}", shown(path)))
    }

    pub(crate) fn silent() -> Self {
        Self::new("")
    }

    pub(crate) fn with_status(self, status: u8) -> Self {
        Self { status, ..self }
    }

    /// Calls a file by the name that the user knows, where the message used another.
    pub(crate) fn renaming(self, used: &Path, known: &Path) -> Self {
        Self { message: self.message.replacen(&shown(used).to_string(), &shown(known).to_string(), 1), ..self }
    }

    pub(crate) fn message(&self) -> String {
        // `io::Error` appends " (os error N)", which adds nothing to its text.
        let mut pieces = self.message.split(" (os error ");
        let first = pieces.next().unwrap_or_default().to_string();
        let message = pieces.fold(first, |line, piece| line + piece.split_once(')').map_or(piece, |(_, rest)| rest));
        message.replace('\n', "\\n")
    }

    pub(crate) fn report(self) -> ExitCode {
        if !self.message.is_empty() {
            writeln!(io::stderr(), "stratafs: {}", self.message()).ok();
        }
        self.status.into()
    }
}

impl From<clap::Error> for Failure {
    /// Joins the paragraphs of clap's message into one line.
    fn from(error: clap::Error) -> Self {
        let text = error.render().to_string();
        let paragraphs = text.trim_start_matches("error: ").split("\n\n").map(|paragraph| {
            let paragraph = if paragraph.starts_with("For more information") { "see --help" } else { paragraph };
            paragraph.split_whitespace().collect::<Vec<_>>().join(" ").replace("Usage:", "usage:")
        });
        Self::usage(paragraphs.collect::<Vec<_>>().join("; "))
    }
}

pub(crate) trait About<T> {
    /// Turns an error into a failure whose message starts with `path`.
    fn about(self, path: &Path) -> Outcome<T>;
}

impl<T, E: Display> About<T> for Result<T, E> {
    fn about(self, path: &Path) -> Outcome<T> {
        self.map_err(|cause| Failure::about(path, cause))
    }
}

/// A path for a message, with control characters and invalid UTF-8 escaped.
pub(crate) fn shown(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_bytes())
}
