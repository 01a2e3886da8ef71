//! `mount`: checks what can be checked without touching the image, then opens it and serves it.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::{fs, panic, thread};

use rustix::time::{ClockId, clock_gettime};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use stratafs_engine::Engine;
use stratafs_engine::device::FileDevice;
use stratafs_fs::fuse::{self, Mount, MountEntry};
use stratafs_fs::{Filesystem, Timestamp};

use crate::daemon::{self, Role};
use crate::failure::{About, Failure, Outcome, shown};
use crate::mount_options::Options;
use crate::{arguments, helper, image, logging, wreck};

pub(crate) fn mount(arguments: &arguments::Mount) -> Outcome {
    let (image, dir) = (&arguments.image, &arguments.dir);
    let options = Options::parse(&arguments.options, arguments.sloppy)?;
    if arguments.fake {
        return Ok(());
    }
    if options.remount {
        return fuse::remount(dir, &options.mount).about(dir);
    }
    if image.is_dir() {
        return Err(Failure::about(image, "is a folder, not an image; the order is `stratafs mount IMAGE DIR`"));
    }
    mount_of(image).iter().try_for_each(wreck::abort_if_stuck)?;
    fuse::check_mount_point(dir).about(dir)?;
    logging::start();
    if arguments.foreground {
        return serve(arguments, options, || Ok(()));
    }
    match daemon::fork().about(image)? {
        Role::Parent(child) => child.wait_until_ready(),
        Role::Daemon(parent) => serve(arguments, options, || parent.release()),
    }
}

fn serve(arguments: &arguments::Mount, mut options: Options, ready: impl FnOnce() -> std::io::Result<()>) -> Outcome {
    let image = &arguments.image;
    if arguments.create.is_some() && !image.try_exists().about(image)? {
        let mut format = stratafs_mkfs::Options::default();
        format.size_bytes = arguments.create;
        image::format(image, &format)?;
    }
    let device = open_device(image, options.engine.read_only)?;
    let device = Arc::new(if options.without_io_uring { device.without_io_uring() } else { device });
    options.mount.source = fs::canonicalize(image).about(image)?;
    options.mount.rescuer = Some(helper::rescuer);
    let source = options.mount.source.clone();
    let mut fs_options = stratafs_fs::Options::default();
    fs_options.read_only = options.engine.read_only;
    fs_options.clock = Arc::new(kernel_time);
    let fs = Filesystem::open(Engine::open(device.clone(), &options.engine).about(image)?, fs_options).about(image)?;

    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).about(image)?;
    let mount = Mount::start(fs, &arguments.dir, options.mount).map_err(|cause| {
        Failure::new(format!("cannot mount {} on {}: {cause}", shown(image), shown(&arguments.dir)))
    })?;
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
    log::info!("{} is mounted on {}", shown(&source), shown(&arguments.dir));
    let outcome = mount.wait(|| device.announce_closing()).about(&source).and(started.about(&source));
    match &outcome {
        Ok(()) => log::info!("{} is unmounted", shown(&source)),
        Err(failure) if !arguments.foreground => log::error!("{}", failure.message()),
        Err(_) => {}
    }
    outcome
}

fn open_device(image: &Path, read_only: bool) -> Outcome<FileDevice> {
    FileDevice::open(image, read_only).map_err(|error| {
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

/// The clock with which the kernel stamps cached writes. By a finer one, a file made first could look newer.
fn kernel_time() -> Timestamp {
    let now = clock_gettime(ClockId::RealtimeCoarse);
    Timestamp { seconds: now.tv_sec, nanos: now.tv_nsec as u32 }
}
