//! `key`: the passphrases of an encrypted image that is not mounted.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{Args, Subcommand};
use stratafs_engine::device::{FileDevice, ImageError, ProbedImage};

use super::mount::mount_of;
use crate::failure::{About, Failure, Outcome, shown};
use crate::passphrase::{self, KeyFile};
use crate::{open, output};

/// Add, remove or list the passphrases of an encrypted image
#[derive(Args)]
#[command(after_help = "\
To change a passphrase, add the new one and then remove the old. No data is rewritten.

Example:
  stratafs key add data.img
  stratafs key remove data.img")]
pub(crate) struct Key {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Add a passphrase, given one that the image has
    #[command(after_help = "Example:\n  stratafs key add data.img --key-file old.key --new-key-file new.key")]
    Add {
        /// An image file or a block device
        image: PathBuf,
        #[command(flatten)]
        existing: KeyFile,
        /// The file with the passphrase to add [default: ask for it]
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
    },
    /// Remove the passphrase that is given, unless it is the last
    #[command(after_help = "Example:\n  stratafs key remove data.img --key-file old.key")]
    Remove {
        /// An image file or a block device
        image: PathBuf,
        #[command(flatten)]
        given: KeyFile,
        /// Remove the passphrase in this slot instead, such as one that is forgotten
        #[arg(long, value_name = "NUMBER")]
        slot: Option<usize>,
    },
    /// Print the numbers of the slots that hold a passphrase
    #[command(after_help = "Example:\n  stratafs key list data.img")]
    List {
        /// An image file or a block device
        image: PathBuf,
    },
}

impl Key {
    pub(crate) fn run(self) -> Outcome {
        match self.action {
            Action::Add { image, existing, new_key_file } => add(&image, &existing, new_key_file.as_deref()),
            Action::Remove { image, given, slot } => remove(&image, &given, slot),
            Action::List { image } => {
                let slots = probe(&image, true)?.used_slots();
                output::print(|out| slots.iter().try_for_each(|slot| writeln!(out, "{slot}")))
            }
        }
    }
}

fn add(path: &Path, existing: &KeyFile, new_key_file: Option<&Path>) -> Outcome {
    if new_key_file.is_some_and(|file| file == "-") && new_key_file == existing.key_file.as_deref() {
        return Err(Failure::usage("only one of --key-file and --new-key-file can be standard input"));
    }
    let mut image = probe(path, false)?;
    open::unlock(path, &mut image, existing.read()?, "Any existing passphrase")?;
    let new = passphrase::choose(path, new_key_file, "--new-key-file FILE")?;
    let slot = image.add_passphrase(&new, &open::tell_of_wait(path)).about(path)?;
    output::print_lines(&format!("{}: added a passphrase in slot {slot}", shown(path)))
}

fn remove(path: &Path, given: &KeyFile, slot: Option<usize>) -> Outcome {
    let mut image = probe(path, false)?;
    let prompt = if slot.is_some() { "Any existing passphrase" } else { "Passphrase to remove" };
    let opened = open::unlock(path, &mut image, given.read()?, prompt)?;
    let slot = slot.unwrap_or(opened);
    image.remove_passphrase(slot, &open::tell_of_wait(path)).about(path)?;
    output::print_lines(&format!("{}: removed the passphrase in slot {slot}", shown(path)))
}

fn probe(path: &Path, read_only: bool) -> Outcome<ProbedImage> {
    let file = FileDevice::open(path, read_only).map_err(|error| match mount_of(path) {
        Some(entry) => Failure::about(path, format!("mounted on {}; unmount it first", shown(&entry.mount_point))),
        None => Failure::about(path, error),
    })?;
    let image = ProbedImage::new(Arc::new(file)).about(path)?;
    if image.is_encrypted() { Ok(image) } else { Err(Failure::about(path, ImageError::NotEncrypted)) }
}
