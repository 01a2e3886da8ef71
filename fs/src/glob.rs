//! Patterns for paths, spelled as in `.gitignore`.

use gix_glob::pattern::Case;
use gix_glob::{Pattern, wildmatch};

use crate::{Error, Escaped, Result};

/// A pattern for paths, spelled as a line of `.gitignore`.
///
/// A pattern without a slash matches a name at any depth, and one with a slash at its start or in its middle matches
/// from the version's root. A slash at its end matches only directories, and a `!` at its start undoes an earlier
/// match. `./` at its start means `/`, and `.` is the root itself.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Glob(Option<Pattern>);

impl Glob {
    /// Parses a pattern. Gives `EINVAL` for one that is blank or a comment.
    pub fn new(pattern: &[u8]) -> Result<Self> {
        if matches!(pattern, b"." | b"./" | b"/") {
            return Ok(Self(None));
        }
        let line = if pattern.starts_with(b"./") { &pattern[1..] } else { pattern };
        Self::from_line(line).ok_or_else(|| {
            let cause =
                format!("\"{}\" is not a pattern: it is blank, or starts with an unescaped #", Escaped(pattern));
            Error::new(libc::EINVAL, cause)
        })
    }

    fn from_line(mut line: &[u8]) -> Option<Self> {
        while line.ends_with(b" ") && !line.ends_with(b"\\ ") {
            line = &line[..line.len() - 1];
        }
        Pattern::from_bytes(line).filter(|_| !line.starts_with(b"#")).map(|pattern| Self(Some(pattern)))
    }

    /// The patterns of an ignore file.
    pub(crate) fn parse_file(text: &[u8]) -> Vec<Self> {
        let lines = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).split(|&byte| byte == b'\n');
        lines.filter_map(|line| Self::from_line(line.strip_suffix(b"\r").unwrap_or(line))).collect()
    }

    /// Whether it starts with `!`.
    pub(crate) fn is_negated(&self) -> bool {
        self.0.as_ref().is_some_and(Pattern::is_negative)
    }

    /// Whether it matches this very path, which is relative to the root and empty for the root itself. A match of a
    /// directory above it does not count.
    pub(crate) fn matches(&self, path: &[u8], is_directory: bool) -> bool {
        let Some(pattern) = &self.0 else { return path.is_empty() };
        let name_start = path.iter().rposition(|&byte| byte == b'/').map(|slash| slash + 1);
        let mode = wildmatch::Mode::NO_MATCH_SLASH_LITERAL;
        !path.is_empty()
            && pattern.matches_repo_relative_path(path.into(), name_start, Some(is_directory), Case::Sensitive, mode)
    }

    /// What the last matching pattern of a list says about a path: true to select it, false if that one is negated.
    pub(crate) fn last_match(globs: &[Self], path: &[u8], is_directory: bool) -> Option<bool> {
        globs.iter().rfind(|glob| glob.matches(path, is_directory)).map(|glob| !glob.is_negated())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_gitignore() {
        for (pattern, path, is_directory, expected) in [
            ("*.o", "a/b/c.o", false, true),
            ("/*.o", "a/c.o", false, false),
            ("./a/*.o", "a/c.o", false, true),
            ("a/*.o", "x/a/c.o", false, false),
            ("a/**/c", "a/x/y/c", false, true),
            ("build/", "x/build", true, true),
            ("build/", "x/build", false, false),
            ("name  ", "name", false, true),
            (".", "", true, true),
            (".", "a", true, false),
            ("*", "", true, false),
        ] {
            let glob = Glob::new(pattern.as_bytes()).unwrap();
            assert_eq!(glob.matches(path.as_bytes(), is_directory), expected, "{pattern} against {path}");
        }
        assert!(["", "  ", "#x"].iter().all(|pattern| Glob::new(pattern.as_bytes()).is_err()));
    }

    #[test]
    fn the_last_line_of_an_ignore_file_that_matches_decides() {
        let globs = Glob::parse_file(b"\xef\xbb\xbf*.log\r\n# *.c\n\n!keep.log\n");
        let verdicts = [&b"a.log"[..], b"keep.log", b"a.c"].map(|path| Glob::last_match(&globs, path, false));
        assert_eq!(verdicts, [Some(true), Some(false), None]);
    }
}
