//! Standard output, as text or JSON.

use std::fmt::{Display, Write as _};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::Path;

use serde_json::Value;
use stratafs_fs::Escaped;

use crate::failure::{Failure, Outcome};

/// Writes to standard output through a buffer. A broken pipe, as after `| head`, is not an error.
pub(crate) fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Outcome {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Failure::new(format!("standard output: {error}"))),
        _ => Ok(()),
    }
}

/// Prints text that may or may not end in a newline.
pub(crate) fn print_lines(text: &str) -> Outcome {
    print(|out| text.lines().try_for_each(|line| writeln!(out, "{line}")))
}

/// Tells the user, on standard error, something that is no failure.
pub(crate) fn note(message: impl Display) {
    writeln!(io::stderr(), "stratafs: {}", Failure::new(message).message()).ok();
}

/// A path as a word of a shell command that the user is to copy.
pub(crate) fn quoted(path: &Path) -> String {
    quoted_word(path.as_os_str().as_encoded_bytes())
}

/// A word as it must be typed into bash or zsh.
pub(crate) fn quoted_word(word: &[u8]) -> String {
    match str::from_utf8(word).ok().filter(|text| !text.contains(char::is_control)) {
        Some(text) if !text.is_empty() && text.chars().all(is_plain_in_shell) => text.into(),
        Some(text) => format!("'{}'", text.replace('\'', r"'\''")),
        None => {
            word.iter().fold("$'".to_owned(), |mut text, &byte| {
                let is_plain = byte.is_ascii_graphic() && !b"\\'".contains(&byte);
                _ = if is_plain { write!(text, "{}", char::from(byte)) } else { write!(text, "\\x{byte:02x}") };
                text
            }) + "'"
        }
    }
}

pub(crate) fn is_plain_in_shell(character: char) -> bool {
    character.is_alphanumeric() || "/._-+,:@".contains(character)
}

/// Prints an array, one element a line.
pub(crate) fn print_json_array(elements: impl Iterator<Item = Value>) -> Outcome {
    print(|out| {
        write!(out, "[")?;
        for (index, element) in elements.enumerate() {
            write!(out, "{}\n{element}", if index == 0 { "" } else { "," })?;
        }
        writeln!(out, "\n]")
    })
}

/// Sets a field to a name or path. One that is not UTF-8 is escaped, and given exactly in `KEY_raw`.
pub(crate) fn set_name(object: &mut Value, key: &str, name: &[u8]) {
    match str::from_utf8(name) {
        Ok(text) => object[key] = text.into(),
        Err(_) => {
            object[key] = Escaped(name).to_string().into();
            object[format!("{key}_raw")] = name.into();
        }
    }
}

/// RFC 3339, in UTC.
pub(crate) fn time(seconds: i64) -> String {
    jiff::Timestamp::from_second(seconds).map_or_else(|_| format!("@{seconds}"), |time| time.to_string())
}
