//! Man pages and shell completions for packages, made from the definition of the command line.

use std::fs;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::arguments::Arguments;
use crate::failure::{About, Outcome};
use crate::output;

pub(crate) fn write_man_pages(dir: &Path) -> Outcome {
    fs::create_dir_all(dir).and_then(|()| clap_mangen::generate_to(Arguments::command(), dir)).about(dir)
}

pub(crate) fn print_completions(shell: Shell) -> Outcome {
    // The generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "stratafs", &mut script);
    output::print(|out| out.write_all(&script))
}
