//! Gets a passphrase from a key file or from the terminal. It never comes from the command line or the environment,
//! which other processes can read.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use clap::Args;
use rustix::process::{Signal, kill_current_process_group};
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};
use stratafs_engine::device::{ImageError, MAX_PASSPHRASE_BYTES, Passphrase};
use zeroize::Zeroizing;

use crate::failure::{About, Failure, Outcome, shown};

/// The longest line that a Linux terminal takes.
const LINE_BYTES: usize = 4096;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

// The option of every command that opens an image.
#[derive(Args)]
pub(crate) struct KeyFile {
    /// Unlock an encrypted image with the passphrase in this file; - is standard input [default: ask for it]
    #[arg(long, value_name = "FILE")]
    pub(crate) key_file: Option<PathBuf>,
}

impl KeyFile {
    pub(crate) fn read(&self) -> Outcome<Option<Passphrase>> {
        self.key_file.as_deref().map(read_file).transpose()
    }
}

pub(crate) fn read_file(path: &Path) -> Outcome<Passphrase> {
    let failure = |cause: &dyn std::fmt::Display| Failure::new(format!("key file {}: {cause}", shown(path)));
    // Not through `Stdin`, whose buffer would keep a copy.
    let source = if path == "-" { io::stdin().as_fd().try_clone_to_owned().map(File::from) } else { File::open(path) };
    let source = source.map_err(|it| failure(&it))?;
    let mut bytes = Zeroizing::new(Vec::with_capacity(LINE_BYTES));
    source.take(MAX_PASSPHRASE_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(|it| failure(&it))?;
    if bytes.len() > MAX_PASSPHRASE_BYTES {
        return Err(failure(&ImageError::PassphraseTooLong));
    }
    Passphrase::new(without_editor_marks(&bytes)).map_err(|it| failure(&it))
}

/// Drops what editors and `echo` put around a line, so that a file holds the same passphrase as typing that line gives.
fn without_editor_marks(mut bytes: &[u8]) -> &[u8] {
    while let Some(rest) = bytes.strip_prefix(BYTE_ORDER_MARK) {
        bytes = rest;
    }
    while let [rest @ .., b'\n' | b'\r'] = bytes {
        bytes = rest;
    }
    bytes
}

/// A new passphrase for `image`, from `file`, or else typed twice. `option` is how the user would have given a file.
pub(crate) fn choose(image: &Path, file: Option<&Path>, option: &str) -> Outcome<Passphrase> {
    if let Some(file) = file {
        return read_file(file);
    }
    let no_terminal = || Failure::about(image, format!("there is no terminal to ask for a passphrase; add `{option}`"));
    let terminal = Terminal::open().ok_or_else(no_terminal)?;
    let typed = terminal.ask(&format!("New passphrase for {}: ", shown(image))).about(image)?;
    let passphrase = Passphrase::new(&typed).about(image)?;
    if terminal.ask("The same again: ").about(image)? != typed {
        return Err(Failure::about(image, "the two passphrases differ; nothing was changed"));
    }
    Ok(passphrase)
}

/// The controlling terminal, which is there even if standard input and output are redirected.
pub(crate) struct Terminal(File);

impl Terminal {
    pub(crate) fn open() -> Option<Self> {
        File::options().read(true).write(true).open("/dev/tty").ok().map(Self)
    }

    pub(crate) fn say(&self, text: &str) -> io::Result<()> {
        (&self.0).write_all(text.as_bytes())
    }

    /// Reads a line without showing it.
    pub(crate) fn ask(&self, prompt: &str) -> io::Result<Zeroizing<Vec<u8>>> {
        let usual = tcgetattr(&self.0)?;
        let interrupt = usual.special_codes[SpecialCodeIndex::VINTR];
        let mut hidden = usual.clone();
        // As a signal, Ctrl-C would end the process with echo still off. So it ends the line, and is raised afterwards.
        hidden.local_modes.remove(LocalModes::ECHO | LocalModes::ECHONL | LocalModes::ISIG);
        hidden.local_modes.insert(LocalModes::ICANON);
        hidden.special_codes[SpecialCodeIndex::VEOL] = interrupt;

        tcsetattr(&self.0, OptionalActions::Now, &hidden)?;
        let mut line = Zeroizing::new(vec![0; LINE_BYTES]);
        let length = self.say(prompt).and_then(|()| (&self.0).read(&mut line));
        tcsetattr(&self.0, OptionalActions::Now, &usual)?;
        self.say("\n")?;

        match &line[..length?] {
            typed @ [.., b'\n'] => Ok(Zeroizing::new(without_editor_marks(typed).to_vec())),
            unfinished => {
                if unfinished.last() == Some(&interrupt) {
                    kill_current_process_group(Signal::INT)?;
                }
                Err(io::Error::other("no passphrase was entered"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_the_same_passphrase_however_it_was_saved() {
        for saved in [" a\nb ", " a\nb \n", " a\nb \r\n", " a\nb \n\n", "\u{feff} a\nb \r\n"] {
            assert_eq!(without_editor_marks(saved.as_bytes()), b" a\nb ");
        }
    }
}
