//! `merge`: applies one version's changes to a branch.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};
use stratafs_fs::Glob;
use stratafs_fs::control::{Bytes, MergeRequest};

use crate::failure::Outcome;
use crate::locate::Mounted;
use crate::merging;

/// A value of `--prefer`.
#[derive(Clone)]
struct Preference {
    is_source: bool,
    pattern: Option<Bytes>,
}

fn parse_pattern(text: OsString) -> stratafs_fs::Result<Bytes> {
    Glob::new(text.as_bytes()).map(|_| Bytes(text.into_vec()))
}

fn parse_preference(text: OsString) -> Result<Preference, String> {
    let mut parts = text.as_bytes().splitn(2, |&byte| byte == b':');
    let is_source = match &parts.next().unwrap_or_default().trim_ascii().to_ascii_lowercase()[..] {
        b"source" => true,
        b"target" => false,
        _ => return Err("write source or target, alone or with a pattern as in source:'*.lock'".into()),
    };
    let pattern = parts.next().map(|pattern| parse_pattern(OsString::from_vec(pattern.to_vec())));
    Ok(Preference { is_source, pattern: pattern.transpose().map_err(|error| error.to_string())? })
}

/// Merge a version's changes into a branch, all or nothing
#[derive(Args)]
#[command(after_help = "A GLOB is spelled as in .gitignore, and matches from the root of the version.\n\n\
                        Example:\n  stratafs merge idea\n  stratafs merge idea --auto --prefer source:Cargo.lock")]
pub(crate) struct Merge {
    /// The version that has the changes
    #[arg(value_name = "VERSION")]
    source: PathBuf,
    /// The branch that gets them [default: the current version]
    branch: Option<PathBuf>,
    /// List changes or conflicts, but change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Also settle what is safe to settle: text by lines, caches, git repositories
    #[arg(long)]
    auto: bool,
    /// Write git's conflict markers into text that still conflicts, merge, and exit with 1
    #[arg(long, requires = "auto")]
    markers: bool,
    /// Settle conflicts for source or target: all of them, or those that match
    #[arg(long, value_name = "SIDE[:GLOB]", value_parser = OsStringValueParser::new().try_map(parse_preference))]
    prefer: Vec<Preference>,
    /// Keep the target's side of these, and count them as merged
    #[arg(long, value_name = "GLOB", value_parser = OsStringValueParser::new().try_map(parse_pattern))]
    exclude: Vec<Bytes>,
    /// Never mix a directory that matches from both sides
    #[arg(long, value_name = "GLOB", value_parser = OsStringValueParser::new().try_map(parse_pattern))]
    whole: Vec<Bytes>,
    /// Let files keep the mtime that they have in the source
    #[arg(long)]
    keep_times: bool,
    /// Print changes and conflicts as JSON
    #[arg(long)]
    json: bool,
}

impl Merge {
    pub(crate) fn run(self) -> Outcome {
        let Self { source, branch, dry_run, auto, markers, prefer, exclude, whole, keep_times, json } = self;
        let (mount, branch) = Mounted::version_or_current(branch.as_deref())?;
        let source = mount.other_version(&source)?;
        let prefer_source = prefer.iter().rfind(|it| it.pattern.is_none()).map(|it| it.is_source);
        let prefer = prefer.into_iter().filter_map(|it| Some((it.is_source, it.pattern?))).collect();
        let request =
            MergeRequest { source, branch, dry_run, prefer_source, auto, markers, keep_times, prefer, exclude, whole };
        let words =
            std::env::args_os().skip(1).filter(|word| !["-n", "--dry-run", "--json"].iter().any(|flag| word == flag));
        merging::merge(&mount, &request, &words.map(OsString::into_vec).collect::<Vec<_>>(), json)
    }
}
