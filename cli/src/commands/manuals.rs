//! Man pages and shell completion, made from the definition of the command line.

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use clap::Args;
use clap_complete::Shell;

use crate::arguments::Arguments;
use crate::failure::{About, Outcome};
use crate::{complete, output};

/// Write the man pages into a directory
#[derive(Args)]
#[command(hide = true, after_help = "Example:\n  stratafs manuals man1")]
pub(crate) struct Manuals {
    /// Where to write them
    dir: PathBuf,
}

impl Manuals {
    pub(crate) fn run(self) -> Outcome {
        let dir = &self.dir;
        fs::create_dir_all(dir).and_then(|()| clap_mangen::generate_to(Arguments::definition(), dir)).about(dir)
    }
}

/// Print a shell's completion script
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs completions fish > ~/.config/fish/completions/stratafs.fish")]
pub(crate) struct Completions {
    /// Which shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

impl Completions {
    pub(crate) fn run(self) -> Outcome {
        if let Some(script) = complete::script(self.shell) {
            return output::print_lines(&script);
        }
        // The generator panics if a write fails.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Arguments::definition(), "stratafs", &mut script);
        output::print(|out| out.write_all(&script))
    }
}

/// Print what may complete a command line, for the completion scripts
#[derive(Args)]
#[command(hide = true, after_help = "Example:\n  stratafs complete bash -- stratafs")]
pub(crate) struct Complete {
    /// The shell whose script is asking
    shell: Shell,
    /// The line up to the cursor
    line: OsString,
}

impl Complete {
    pub(crate) fn run(self) -> Outcome {
        output::print_lines(&complete::answer(self.shell, &self.line.to_string_lossy()))
    }
}
