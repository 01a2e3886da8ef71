//! Opens an image for a command: locked against other processes, unlocked if it is encrypted, and guarded against other
//! hosts if it is shared.

use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use stratafs_engine::device::{FileDevice, Guard, Holder, Image, ImageError, Passphrase, ProbedImage};

use crate::failure::{About, Failure, Outcome, shown};
use crate::passphrase::Terminal;

const PASSPHRASE_TRIES: usize = 3;

/// What a command does with an image.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    /// Reads it, and writes nothing at all.
    Read,
    /// Mounts it read-only. Of a shared image this writes the heartbeat, if it may, so that other hosts are refused.
    MountReadOnly,
    Write,
}

/// Opens an image. If it is encrypted and there is no `passphrase`, this asks for one.
pub(crate) fn image(path: &Path, access: Access, passphrase: Option<Passphrase>) -> Outcome<Image> {
    let (file, guard) = file(path, access).about(path)?;
    image_in(path, Arc::new(file), guard, passphrase)
}

/// The first half of [`image`], for a caller that needs the file itself.
pub(crate) fn file(path: &Path, access: Access) -> io::Result<(FileDevice, Guard)> {
    if access == Access::Write {
        return Ok((FileDevice::open(path, false)?, Guard::Hold));
    }
    if access == Access::MountReadOnly && is_shared(path)? {
        match FileDevice::open(path, false) {
            Ok(file) if file.is_write_protected() => {}
            Err(error) if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) => {}
            outcome => return Ok((outcome?, Guard::Hold)),
        }
    }
    Ok((FileDevice::open(path, true)?, Guard::Watch))
}

/// The second half of [`image`].
pub(crate) fn image_in(path: &Path, file: Arc<FileDevice>, guard: Guard, given: Option<Passphrase>) -> Outcome<Image> {
    let mut probed = ProbedImage::new(file).about(path)?;
    if probed.is_encrypted() || given.is_some() {
        unlock(path, &mut probed, given, "Passphrase")?;
    }
    probed.open(guard, &tell_of_wait(path)).about(path)
}

/// Unlocks an image with `given`, or else with what is typed after `prompt`. Returns the number of the key slot.
pub(crate) fn unlock(path: &Path, image: &mut ProbedImage, given: Option<Passphrase>, prompt: &str) -> Outcome<usize> {
    if !image.is_encrypted() {
        return Err(Failure::about(path, "not an encrypted image, so it takes no passphrase or key file"));
    }
    if let Some(passphrase) = given {
        return image.unlock(&passphrase).about(path);
    }
    let advice = "there is no terminal to ask for its passphrase; add `--key-file FILE`, or `-o keyfile=FILE` to mount";
    let terminal = Terminal::open().ok_or_else(|| Failure::about(path, format!("encrypted, and {advice}")))?;
    for tries_left in (0..PASSPHRASE_TRIES).rev() {
        let typed = terminal.ask(&format!("{prompt} for {}: ", shown(path))).about(path)?;
        match Passphrase::new(&typed).and_then(|passphrase| image.unlock(&passphrase)) {
            Err(ImageError::WrongPassphrase | ImageError::EmptyPassphrase) if tries_left == 0 => {}
            Err(ImageError::WrongPassphrase | ImageError::EmptyPassphrase) => {
                terminal.say("Wrong passphrase; try again.\n").about(path)?;
            }
            outcome => return outcome.about(path),
        }
    }
    Err(Failure::about(path, ImageError::WrongPassphrase))
}

/// Explains the pause before a shared image is taken over from a host that has died.
pub(crate) fn tell_of_wait(path: &Path) -> impl Fn(Option<&Holder>, Duration) {
    move |holder, remaining| {
        let silence = holder.map_or("the heartbeat is damaged".into(), |holder| format!("{holder} does not answer"));
        let seconds = remaining.as_secs();
        writeln!(io::stderr(), "stratafs: {}: {silence}; waiting {seconds} s to take over", shown(path)).ok();
    }
}

fn is_shared(path: &Path) -> io::Result<bool> {
    // A header that cannot be read is reported when the image is probed again.
    Ok(ProbedImage::new(Arc::new(FileDevice::open(path, true)?)).is_ok_and(|probed| probed.is_shared()))
}
