//! What is to be restored, and how.

use crate::name::check_name;
use crate::volume::walk::names_in;
use crate::{Error, Escaped, Result};

/// How to restore.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Gives every file the modification time that it has in the source. Without this, a file whose bytes change gets
    /// the present time, so that build tools notice, unless it is itself the output of a build.
    pub keep_times: bool,
}

/// A path in the source, and the path in the branch that is to become like it. Each is a list of names.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Graft<'a> {
    pub(crate) to: Vec<&'a [u8]>,
    pub(crate) from: Vec<&'a [u8]>,
}

impl<'a> Graft<'a> {
    pub(super) fn is_in_place(&self) -> bool {
        self.from == self.to
    }

    /// Parses pairs of paths, and drops those that another covers. Refuses two that would restore one path differently.
    pub(crate) fn parse_all(pairs: &[(&'a [u8], &'a [u8])]) -> Result<Vec<Self>> {
        let parse = |path: &'a [u8]| -> Result<Vec<_>> {
            let names = names_in(path).map(|name| check_name(name).map(|()| name));
            names.collect::<Result<_>>().map_err(|error| error.context(Escaped(path)))
        };
        let sorted = pairs.iter().map(|&(from, to)| Ok(Self { from: parse(from)?, to: parse(to)? }));
        let mut sorted = sorted.collect::<Result<Vec<_>>>()?;
        sorted.sort();
        let mut grafts = Vec::<Self>::new();
        for graft in sorted {
            match grafts.last().and_then(|outer| Some((outer, graft.to.strip_prefix(&outer.to[..])?))) {
                None => grafts.push(graft),
                Some((outer, rest)) if graft.from.strip_prefix(&outer.from[..]) == Some(rest) => {}
                Some(_) => return Err(about(&graft.to, libc::EINVAL, "two different files would be restored here")),
            }
        }
        Ok(grafts)
    }
}

/// A refusal that names a path.
pub(crate) fn about(names: &[&[u8]], errno: i32, reason: &'static str) -> Error {
    let path = if names.is_empty() { b".".to_vec() } else { names.join(&b'/') };
    Error::new(errno, reason).context(Escaped(&path))
}
