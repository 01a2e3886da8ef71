//! The daemon's log: standard error while it has one, and syslog afterwards.
//!
//! `STRATAFS_LOG` sets the level. `stratafs=LEVEL` sets it for this project's crates alone, which leaves out the line
//! that the FUSE library logs for every request.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, LevelFilter, Log, Metadata, Record};

struct Logger {
    uses_syslog: AtomicBool,
    /// Whether other crates stay at the default level.
    quiets_libraries: AtomicBool,
}

static LOGGER: Logger = Logger { uses_syslog: AtomicBool::new(false), quiets_libraries: AtomicBool::new(false) };

pub(crate) fn start() {
    let setting = std::env::var("STRATAFS_LOG").unwrap_or_default();
    let own_level = setting.strip_prefix("stratafs=");
    LOGGER.quiets_libraries.store(own_level.is_some(), Ordering::Relaxed);
    log::set_max_level(own_level.unwrap_or(&setting).parse().unwrap_or(LevelFilter::Info));
    log::set_logger(&LOGGER).ok();
}

pub(crate) fn switch_to_syslog() {
    // SAFETY: the name is a static C string, as `openlog` requires, since it keeps the pointer.
    unsafe { libc::openlog(c"stratafs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    LOGGER.uses_syslog.store(true, Ordering::Release);
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        let is_quieted = self.quiets_libraries.load(Ordering::Relaxed) && !metadata.target().starts_with("stratafs");
        metadata.level() <= if is_quieted { log::max_level().min(LevelFilter::Info) } else { log::max_level() }
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let message = record.args().to_string().replace(['\n', '\0'], " ");
        if !self.uses_syslog.load(Ordering::Acquire) {
            writeln!(io::stderr(), "stratafs: {}: {message}", record.level().as_str().to_lowercase()).ok();
            return;
        }
        let priority = match record.level() {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        };
        let message = CString::new(message).unwrap_or_default();
        // SAFETY: the format takes one C string, which outlives the call.
        unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
    }

    fn flush(&self) {}
}
