//! The list given to `mount -o`. Later options win, and a backslash keeps a comma in a value.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use stratafs_engine::{Compression, OpenOptions};
use stratafs_fs::Escaped;
use stratafs_fs::fuse::MountOptions;

use crate::arguments::named;
use crate::failure::{Failure, Outcome};
use crate::size;

const MIN_CACHE_BYTES: u64 = 1 << 20;

/// Options that are meant for mount(8), that always hold, or that concern access times, which reading never changes.
const IGNORED: &str = "defaults auto noauto user nouser users owner group nofail _netdev comment helper uhelper \
    default_permissions atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime lazytime \
    nolazytime iversion noiversion nomand silent loud acl user_xattr user_id group_id";

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) mount: MountOptions,
    pub(crate) engine: OpenOptions,
    pub(crate) without_io_uring: bool,
    pub(crate) remount: bool,
    pub(crate) key_file: Option<PathBuf>,
    /// Whether `dirsync` or its opposite was given. A remount that names neither leaves it as it is.
    pub(crate) dirsync: Option<bool>,
}

impl Options {
    pub(crate) fn parse(lists: &[OsString], ignore_unknown: bool) -> Outcome<Self> {
        let mut options = Self { engine: stratafs_fs::engine_options(), ..Self::default() };
        for option in lists.iter().flat_map(|list| split(list.as_bytes())) {
            let refuse = |cause| Failure::usage(format!("mount option {}: {cause}", Escaped(&option)));
            if !options.apply_as_typed(&option).map_err(refuse)? && !ignore_unknown {
                return Err(refuse("unknown; see `stratafs mount --help`".into()));
            }
        }
        options.engine.read_only = options.mount.is_read_only();
        Ok(options)
    }

    /// As [`apply`](Self::apply), but also takes several options that are separated by spaces.
    fn apply_as_typed(&mut self, option: &[u8]) -> Result<bool, String> {
        let outcome = self.apply(option);
        let words = || option.split(u8::is_ascii_whitespace);
        let are_options = || words().all(|word| Self::default().apply(word) == Ok(true));
        if outcome != Ok(true) && are_options() {
            return words().try_for_each(|word| self.apply(word).map(drop)).map(|()| true);
        }
        outcome
    }

    /// Returns whether the option is known. Case, and spaces around its key and its value, make no difference.
    fn apply(&mut self, option: &[u8]) -> Result<bool, String> {
        let mut halves = option.splitn(2, |&byte| byte == b'=');
        let (key, value) = (String::from_utf8_lossy(halves.next().unwrap_or_default()), halves.next());
        // The name of a version may itself begin or end with a space.
        let value = if key.ends_with(char::is_whitespace) { value.map(<[u8]>::trim_ascii) } else { value };
        let key = key.trim().to_ascii_lowercase();
        let text = String::from_utf8_lossy(value.unwrap_or_default().trim_ascii());
        match (&*key, value) {
            ("version", Some(name @ [_, ..])) => self.mount.version = name.to_vec(),
            ("version", _) => return Err("needs a name, as in version=main".into()),
            ("cache", _) => match size::parse(&text)? {
                bytes @ MIN_CACHE_BYTES.. => self.engine.cache_bytes = bytes.try_into().unwrap_or(usize::MAX),
                _ => return Err(format!("too small; the least is {}", size::show(MIN_CACHE_BYTES))),
            },
            ("compress", _) => {
                self.engine.compression = Some(named(Compression::ALL, &text).ok_or("choose none, lz4 or zstd")?);
            }
            ("keyfile", Some(path @ [_, ..])) => self.key_file = Some(from_home(Path::new(OsStr::from_bytes(path)))),
            ("keyfile", _) => return Err("needs a path, as in keyfile=/root/data.key".into()),
            ("allow_other", None) => self.mount.allow_other = true,
            ("nosubtype", None) => self.mount.subtype = false,
            ("nouring", None) => self.without_io_uring = true,
            ("remount", None) => self.remount = true,
            (key, None) if self.mount.set_flag(key) => {
                self.dirsync = if key.ends_with("dirsync") { Some(key == "dirsync") } else { self.dirsync };
            }
            (key, _) => {
                let is_for_others = key.is_empty() || key.starts_with("x-");
                return Ok(is_for_others || IGNORED.split(' ').any(|ignored| ignored == key));
            }
        }
        Ok(true)
    }
}

/// A shell does not expand `~` in the middle of a list of options.
fn from_home(path: &Path) -> PathBuf {
    path.strip_prefix("~").ok().zip(std::env::home_dir()).map_or_else(|| path.into(), |(rest, home)| home.join(rest))
}

fn split(list: &[u8]) -> Vec<Vec<u8>> {
    let (mut options, mut option) = (Vec::new(), Vec::new());
    let mut bytes = list.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b',' => options.push(std::mem::take(&mut option)),
            b'\\' => option.push(bytes.next().unwrap_or(byte)),
            _ => option.push(byte),
        }
    }
    options.push(option);
    options
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_fstab_line_parses_and_later_options_win() {
        let lists = [r"rw,noatime,nofail,x-systemd.automount,user=me,cache=1G,version=a\,b=c", "ro,,cache=64m"];
        let options = Options::parse(&lists.map(OsString::from), false).unwrap();
        assert!(options.engine.read_only);
        assert_eq!((options.engine.cache_bytes, &options.mount.version[..]), (64 << 20, &b"a,b=c"[..]));
    }

    #[test]
    fn case_and_spaces_make_no_difference() {
        for list in ["ro, cache=1g, compress=ZSTD", " RO , Cache = 1 GB ,compress= Zstd ", "ro cache=1G compress=zstd"]
        {
            let Options { engine, .. } = Options::parse(&[list.into()], false).unwrap();
            assert_eq!(
                (engine.read_only, engine.cache_bytes, engine.compression),
                (true, 1 << 30, Some(Compression::Zstd))
            );
        }
        for (list, name) in [("ro, version=My idea", "My idea"), ("version = a ,ro", "a"), ("version= a", " a")] {
            assert_eq!(Options::parse(&[list.into()], false).unwrap().mount.version, name.as_bytes());
        }
    }

    #[test]
    fn a_bad_option_is_refused_by_name() {
        for option in ["cache", "cache=1", "compress=gzip", "version=", "ro=1", "bogus"] {
            let failure = Options::parse(&[option.into()], false).err().unwrap();
            assert!(failure.message().starts_with(&format!("mount option {option}: ")));
        }
        assert!(Options::parse(&["bogus".into()], true).is_ok());
    }
}
