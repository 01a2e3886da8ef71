//! `mount`: checks what can be checked without touching the image, then opens it and serves it.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, panic, thread};

use clap::Args;
use rustix::thread::{CapabilitySet, capabilities};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use stratafs_engine::Engine;
use stratafs_engine::device::{Device, FileDevice, Guard, Passphrase};
use stratafs_fs::fuse::{self, MountEntry};
use stratafs_fs::{Filesystem, MAIN_BRANCH};

use super::image;
use crate::daemon::{self, Role};
use crate::failure::{About, Failure, Outcome, shown};
use crate::kernel_clock::KernelClock;
use crate::mount_options::Options;
use crate::open::{self, Access};
use crate::passphrase::{self, KeyFile};
use crate::project::Project;
use crate::remount::remount;
use crate::{helper, logging, size, stuck_mount, umount_helper};

/// Mount an image, and return when it is usable
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs mount project\n  stratafs mount data.img mnt --create 10G -o cache=1G")]
pub(crate) struct Mount {
    /// An image file or a block device; or, alone, a directory that `init` was given
    image: PathBuf,
    /// The directory to mount it on
    dir: Option<PathBuf>,
    /// Stay in the foreground until unmounted, logging to standard error
    #[arg(long)]
    foreground: bool,
    /// Format the image and make the mount point first, if they do not exist
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    create: Option<u64>,
    /// Fill the image that --create makes with a copy of this directory
    #[arg(long, value_name = "DIR", requires = "create")]
    from: Option<PathBuf>,
    /// Separated by commas: ro, version=NAME, cache=SIZE, compress=none|lz4|zstd, keyfile=FILE, allow_other,
    /// nosubtype, nouring, and the generic options of mount(8)
    #[arg(short)]
    options: Vec<OsString>,
    #[command(flatten)]
    key: KeyFile,
    /// Ignore unknown options
    #[arg(long, hide = true)]
    sloppy: bool,
    /// Check the arguments, but do not mount
    #[arg(long, hide = true)]
    fake: bool,
}

impl Mount {
    pub(crate) fn run(mut self) -> Outcome {
        if self.dir.is_none() {
            let project = Project::to_mount(&self.image)?;
            (self.image, self.dir) = (project.image, Some(project.directory));
        }
        let dir = self.dir();
        let is_missing = |path: &&Path| {
            *path != Path::new("") && path.symlink_metadata().is_err_and(|it| it.kind() == ErrorKind::NotFound)
        };
        let to_make: Vec<_> =
            dir.ancestors().take_while(|path| self.create.is_some() && !self.fake && is_missing(path)).collect();
        let made = if to_make.is_empty() { Ok(()) } else { fs::create_dir_all(dir).about(dir) };
        let pid = std::process::id();
        let outcome = made.and_then(|()| mount(&self));
        // The daemon returns here too, when the mount ends. It leaves the mount point alone.
        if outcome.is_err() && std::process::id() == pid {
            to_make.iter().for_each(|path| _ = fs::remove_dir(path));
        }
        outcome
    }

    fn dir(&self) -> &Path {
        self.dir.as_deref().unwrap_or(&self.image)
    }
}

fn mount(arguments: &Mount) -> Outcome {
    let (image, dir) = (&arguments.image, arguments.dir());
    let options = Options::parse(&arguments.options, arguments.sloppy)?;
    if arguments.fake {
        return Ok(());
    }
    if options.remount {
        let entry = mount_at(dir).ok_or_else(|| Failure::about(dir, "not the mount point of a stratafs mount"))?;
        return remount(&entry, dir, &options);
    }
    if image.is_dir() {
        return Err(Failure::about(image, "is a directory, not an image; the order is `stratafs mount IMAGE DIR`"));
    }
    mount_of(image).iter().try_for_each(stuck_mount::abort_if_stuck)?;
    let mount_point = dir.to_path_buf();
    stuck_mount::guard(dir, move || fuse::check_mount_point(&mount_point))?.about(dir)?;
    check_request(arguments, &options)?;
    Project::of(image, dir).inspect(Project::warn_of_hiding);
    // Before the fork, which closes the descriptor behind a path such as /dev/fd/63.
    let key_file = arguments.key.key_file.as_deref().or(options.key_file.as_deref());
    let passphrase = key_file.map(passphrase::read_file).transpose()?;
    logging::start();
    if arguments.foreground {
        return serve(arguments, options, passphrase, || Ok(()));
    }
    match daemon::fork().about(image)? {
        Role::Parent(child) => child.wait_until_ready(),
        Role::Daemon(parent) => serve(arguments, options, passphrase, || parent.release()),
    }
}

fn mount_at(dir: &Path) -> Option<MountEntry> {
    let dir = fs::canonicalize(dir).ok()?;
    let entry = MountEntry::holding(&dir).ok()??;
    (entry.mount_point == dir && ["fuse.stratafs", "fuse"].contains(&&*entry.kind)).then_some(entry)
}

/// Refuses what would otherwise fail only after the image has been made, or opened for writing.
fn check_request(arguments: &Mount, options: &Options) -> Outcome {
    let (image, dir) = (&arguments.image, arguments.dir());
    if let Some(entry) = mount_at(dir).filter(|entry| entry.kind == "fuse.stratafs") {
        let cause =
            format!("{} is already mounted on {}; unmount it first", shown(&entry.source), shown(&entry.mount_point));
        return Err(Failure::new(cause));
    }
    if options.mount.allow_other && !may_allow_other() {
        return Err(Failure::new("mount option allow_other: needs the line user_allow_other in /etc/fuse.conf"));
    }
    match fs::metadata(image) {
        Ok(metadata) if metadata.is_file() && metadata.len() == 0 => {
            Err(Failure::about(image, "the image is empty; format it with `stratafs mkfs IMAGE --size SIZE`"))
        }
        Err(_) if arguments.create.is_some() && options.mount.version != MAIN_BRANCH => {
            Err(Failure::about(image, "a new image has only the version main; leave out `-o version`"))
        }
        _ => Ok(()),
    }
}

/// Whoever cannot mount by system call is subject to the configuration of `fusermount3`.
fn may_allow_other() -> bool {
    capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN))
        || fs::read_to_string("/etc/fuse.conf").map_or_else(
            |error| error.kind() != ErrorKind::NotFound,
            |text| text.lines().any(|line| line.split('#').next().map(str::trim) == Some("user_allow_other")),
        )
}

/// Looks for a version without writing, since opening for writing marks the image as in use.
fn check_version(device: Arc<dyn Device>, options: &Options) -> stratafs_fs::Result<()> {
    let (mut engine_options, mut fs_options) = (options.engine.clone(), stratafs_fs::Options::default());
    (engine_options.read_only, engine_options.background, fs_options.read_only) = (true, false, true);
    let fs = Filesystem::open(Engine::open(device, &engine_options)?, fs_options)?;
    fuse::Mount::find_version(&fs, &options.mount.version).map(drop)
}

fn serve(
    arguments: &Mount,
    mut options: Options,
    passphrase: Option<Passphrase>,
    ready: impl FnOnce() -> std::io::Result<()>,
) -> Outcome {
    let image = &arguments.image;
    if arguments.create.is_some() && !image.try_exists().about(image)? {
        let mut format = stratafs_mkfs::Options::default();
        format.size_bytes = arguments.create;
        format.from.clone_from(&arguments.from);
        format.protection.passphrase.clone_from(&passphrase);
        image::format(image, &format)?;
    }
    let (file, guard) = open_file(image, options.engine.read_only)?;
    let file = Arc::new(if options.without_io_uring { file.without_io_uring() } else { file });
    let opened = open::image_in(image, file.clone(), guard, passphrase)?;
    let device = opened.device();
    // The usual mount is spared reading the log twice.
    if !options.engine.read_only && options.mount.version != MAIN_BRANCH {
        check_version(device.clone(), &options).about(image)?;
    }
    options.mount.source = fs::canonicalize(image).about(image)?;
    options.mount.rescuer = Some(helper::rescuer);
    let source = options.mount.source.clone();
    let mut fs_options = stratafs_fs::Options::default();
    fs_options.read_only = options.engine.read_only;
    fs_options.clock = Arc::new(KernelClock::new().about(image)?);
    let fs = Filesystem::open(Engine::open(device.clone(), &options.engine).about(image)?, fs_options).about(image)?;
    if let Some(bytes) = Project::of(image, arguments.dir()).and_then(|project| project.size_to_grow_to())
        && !options.engine.read_only
        && bytes > fs.engine().space().total_bytes
        && let Err(error) = fs.grow(bytes)
    {
        log::warn!("cannot enlarge the image to the size of its disk: {error}");
    }

    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).about(image)?;
    let mount = fuse::Mount::start(fs, arguments.dir(), options.mount).map_err(|cause| {
        Failure::new(format!("cannot mount {} on {}: {cause}", shown(image), shown(arguments.dir())))
    })?;
    mount_of(&source).iter().for_each(|entry| umount_helper::register(&entry.mount_point));
    let stopper = mount.stopper();
    panic::set_hook(Box::new(move |panic| {
        log::error!("{panic}");
        stopper.fail();
    }));
    let stopper = mount.stopper();
    let listener = thread::Builder::new().name("signals".into());
    let started = listener.spawn(move || signals.forever().for_each(|_| stopper.stop())).and_then(|_| ready());
    if started.is_err() {
        mount.stopper().stop();
    }
    log::info!("{} is mounted on {}", shown(&source), shown(arguments.dir()));
    let outcome = mount.wait(|| file.announce_closing()).about(&source).and(started.about(&source));
    // Other threads may hold the device until the process exits, and then nothing would free a shared image.
    if let Err(error) = opened.close() {
        log::warn!("cannot mark {} as free, so the next mount will wait: {error}", shown(&source));
    }
    match &outcome {
        Ok(()) => log::info!("{} is unmounted", shown(&source)),
        Err(failure) if !arguments.foreground => log::error!("{}", failure.message()),
        Err(_) => {}
    }
    outcome
}

fn open_file(image: &Path, read_only: bool) -> Outcome<(FileDevice, Guard)> {
    open::file(image, if read_only { Access::MountReadOnly } else { Access::Write }).map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::NotFound => format!("{error}; add `--create SIZE` to make a new image"),
            ErrorKind::ResourceBusy if let Some(entry) = mount_of(image) => {
                format!("already mounted on {}", shown(&entry.mount_point))
            }
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem if !read_only => {
                format!("{error}; if you may only read it, add `-o ro`")
            }
            _ => error.to_string(),
        };
        Failure::about(image, cause)
    })
}

pub(crate) fn mount_of(image: &Path) -> Option<MountEntry> {
    let image = fs::canonicalize(image).ok()?;
    MountEntry::all().ok()?.into_iter().rfind(|entry| entry.source == image && entry.kind.starts_with("fuse"))
}
