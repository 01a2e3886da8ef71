//! Man pages and shell completions for packages, made from the definition of the command line.

use std::fs;
use std::path::PathBuf;

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use crate::arguments::Arguments;
use crate::failure::{About, Outcome};
use crate::output;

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
        fs::create_dir_all(dir).and_then(|()| clap_mangen::generate_to(Arguments::command(), dir)).about(dir)
    }
}

/// Print a shell's completion script
#[derive(Args)]
#[command(hide = true, after_help = "Example:\n  stratafs completions bash > stratafs.bash")]
pub(crate) struct Completions {
    /// Which shell
    shell: Shell,
}

impl Completions {
    pub(crate) fn run(self) -> Outcome {
        // The generator panics if a write fails.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Arguments::command(), "stratafs", &mut script);
        output::print(|out| out.write_all(&script))
    }
}
