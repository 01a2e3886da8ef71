//! How `diff` shows a patch: in colour, and as a count of lines for each file.

use std::io::{self, Write};

use stratafs_fs::Escaped;
use stratafs_fs::control::FileStat;

const BOLD: &str = "\x1b[1m";
const RED: &str = "\x1b[31m";
const GREEN: &str = "\x1b[32m";
const CYAN: &str = "\x1b[36m";
const RESET: &str = "\x1b[m";

const SCREEN_COLUMNS: usize = 80;
/// A longer name pushes only its own row to the right.
const MAX_NAME_COLUMNS: usize = 50;

/// Colours a patch as it passes through, and keeps the control characters of its files from the terminal.
pub(crate) struct Coloured<'a> {
    out: &'a mut dyn Write,
    /// The part of a line that has come so far.
    line: Vec<u8>,
    in_hunk: bool,
}

impl<'a> Coloured<'a> {
    pub(crate) fn new(out: &'a mut dyn Write) -> Self {
        Self { out, line: Vec::new(), in_hunk: false }
    }

    fn write_line(&mut self) -> io::Result<()> {
        self.in_hunk = self.line.starts_with(b"@") || self.in_hunk && !self.line.starts_with(b"diff ");
        let colour = match self.line.first() {
            _ if !self.in_hunk => BOLD,
            Some(b'@') => CYAN,
            Some(b'+') => GREEN,
            Some(b'-') => RED,
            _ => "",
        };
        let mut text = String::new();
        for character in String::from_utf8_lossy(&self.line).chars() {
            match character {
                '\n' => {}
                _ if character.is_control() && character != '\t' => text.extend(character.escape_default()),
                _ => text.push(character),
            }
        }
        self.line.clear();
        writeln!(self.out, "{}", painted(&text, colour))
    }
}

impl Write for Coloured<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend_from_slice(piece);
            if piece.ends_with(b"\n") {
                self.write_line()?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

fn painted(text: &str, colour: &str) -> String {
    if text.is_empty() || colour.is_empty() { text.into() } else { format!("{colour}{text}{RESET}") }
}

/// Writes a row for each file and then the totals, as `git diff --stat` does. Without files it writes nothing.
pub(crate) fn write_stat(out: &mut dyn Write, files: &[FileStat], in_colour: bool) -> io::Result<()> {
    if files.is_empty() {
        return Ok(());
    }
    let name = |file: &FileStat| match &file.renamed_from {
        Some(old) => format!("{} => {}", Escaped(old), Escaped(&file.path)),
        None => Escaped(&file.path).to_string(),
    };
    let counts = || files.iter().filter_map(|file| file.lines);
    let most = counts().map(|(added, removed)| added + removed).max().unwrap_or(0);
    let name_width = files.iter().map(|file| name(file).chars().count()).max().unwrap_or(0).min(MAX_NAME_COLUMNS);
    let count_width = most.to_string().len().max(if counts().count() < files.len() { "Bin".len() } else { 0 });
    let bar_width = (SCREEN_COLUMNS - name_width - count_width - " | ".len() - 4) as u64;
    let bar = |sign: &str, lines: u64, colour| {
        let length = if most <= bar_width { lines } else { (lines * bar_width).div_ceil(most) };
        painted(&sign.repeat(length as usize), if in_colour { colour } else { "" })
    };
    for file in files {
        let count = match file.lines {
            Some((added, removed)) => {
                format!("{:count_width$} {}{}", added + removed, bar("+", added, GREEN), bar("-", removed, RED))
            }
            None => "Bin".into(),
        };
        writeln!(out, " {:name_width$} | {}", name(file), count.trim_end())?;
    }
    let counted = |count: u64, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let added = counted(counts().map(|(added, _)| added).sum(), "insertion");
    let removed = counted(counts().map(|(_, removed)| removed).sum(), "deletion");
    writeln!(out, " {} changed, {added}(+), {removed}(-)", counted(files.len() as u64, "file"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_looks_like_a_header_inside_a_hunk_is_content_and_escapes_are_defused() {
        let mut shown = Vec::new();
        let mut out = Coloured::new(&mut shown);
        let patch = b"diff --git a/x b/x\n--- a/x\n@@ -1 +1 @@\n--- a\n+\x1b[2J\n same\ndiff --git a/y b/y\n";
        patch.chunks(5).for_each(|piece| out.write_all(piece).unwrap());
        let lines = [
            painted("diff --git a/x b/x", BOLD),
            painted("--- a/x", BOLD),
            painted("@@ -1 +1 @@", CYAN),
            painted("--- a", RED),
            painted(r"+\u{1b}[2J", GREEN),
            " same".into(),
            painted("diff --git a/y b/y", BOLD),
        ];
        assert_eq!(String::from_utf8(shown).unwrap(), lines.join("\n") + "\n");
    }
}
