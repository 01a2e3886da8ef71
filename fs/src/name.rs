//! The rules for names, which are bytes, and how names and sizes are shown.

use std::fmt::{self, Write};

use crate::error::{Result, require};

/// The longest name of a file, of a version or of an extended attribute.
pub const MAX_NAME_BYTES: usize = 255;
/// The branch that a new filesystem has.
pub const MAIN_BRANCH: &[u8] = b"main";
/// The directory in which a mount shows snapshots. The name is reserved at the root of every version.
pub const SNAPSHOTS_FOLDER: &[u8] = b".snapshots";
/// The directory in which a mount shows branches. The name is reserved at the root of every version.
pub const BRANCHES_FOLDER: &[u8] = b".branches";

pub(crate) fn check_length(name: &[u8]) -> Result<()> {
    require(name.len() <= MAX_NAME_BYTES, libc::ENAMETOOLONG, "the name is longer than 255 bytes")
}

/// Refuses what cannot be one component of a path.
pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    check_length(name)?;
    require(!matches!(name, b"" | b"." | b".."), libc::EINVAL, "a name cannot be empty, \".\" or \"..\"")?;
    require(!name.iter().any(|byte| matches!(byte, b'/' | 0)), libc::EINVAL, "a name cannot hold \"/\" or NUL")
}

/// Displays a name or a path on one line, with control characters, backslashes and bytes that are not UTF-8 escaped.
#[derive(Clone, Copy, Debug)]
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex =
            |f: &mut fmt::Formatter<'_>, bytes: &[u8]| bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"));
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '\\' => f.write_str("\\\\")?,
                    '\n' => f.write_str("\\n")?,
                    '\t' => f.write_str("\\t")?,
                    _ if character.is_control() => hex(f, character.encode_utf8(&mut [0; 4]).as_bytes())?,
                    _ => f.write_char(character)?,
                }
            }
            hex(f, chunk.invalid())?;
        }
        Ok(())
    }
}

/// Displays a number of bytes.
pub(crate) struct Mebibytes(pub(crate) u64);

impl fmt::Display for Mebibytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1} MiB", self.0 as f64 / f64::from(1 << 20))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_terminal_or_a_script_would_misread_is_escaped() {
        let shown = Escaped(b"caf\xc3\xa9 a\\b\n\t\x1b\xc2\x85\xff").to_string();
        assert_eq!(shown, r"café a\\b\n\t\x1b\xc2\x85\xff");
    }
}
