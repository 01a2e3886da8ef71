//! The experiment of section 7 of "Stratified B-trees and versioning dictionaries" (Twigg and others, 2011), with an
//! ablation, and with runs on one version against other stores.
//!
//! Each contender's results are kept in a file. The report includes all that were made with the same settings, so
//! contenders can be run one at a time.

mod counting;
mod report;
mod subject;
mod trial;
mod workload;

use std::fs;
use std::path::{Path, PathBuf};

use clap::{ValueEnum, value_parser};
use serde::{Deserialize, Serialize};
use stratafs_engine::IndexKind;

use crate::Result;
use report::Report;
use subject::{EngineSubject, Fjall, Redb, Subject};
use trial::Trial;
use workload::PAIR_BYTES;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    settings: Settings,
    /// The contenders to run [default: all]. With no names, only reports on earlier results
    #[arg(long, value_delimiter = ',', num_args = 0..)]
    only: Option<Vec<Contender>>,
    /// The directory for results, plots and the report
    #[arg(long, default_value = "target/paper")]
    out: PathBuf,
    /// A directory on the disk to measure, with space for about ten times the data [default: the one for results]
    #[arg(long)]
    scratch: Option<PathBuf>,
}

/// Every setting that affects the results.
#[derive(clap::Args, Clone, Deserialize, PartialEq, Serialize)]
struct Settings {
    /// How many pairs to insert. The paper has 100000000
    #[arg(long, default_value_t = 10_000_000, value_parser = value_parser!(u32).range(1_000..=1_000_000_000))]
    pairs: u32,
    /// How many versions there are at the end
    #[arg(long, default_value_t = 1_000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    versions: u32,
    /// At how many sizes to measure
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=100))]
    stages: u32,
    /// Memory for cache and write buffer together [default: a tenth of the data]
    #[arg(long, value_parser = value_parser!(u32).range(1..=1 << 20))]
    memory_mib: Option<u32>,
    /// The write buffer's share of the engine's memory [default: the engine's own]
    #[arg(long, value_parser = value_parser!(u8).range(1..=90))]
    buffer_percent: Option<u8>,
    /// The ratio between the stratified B-tree's levels [default: the engine's own]
    #[arg(long)]
    level_ratio: Option<u32>,
    /// Updates in a transaction
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u16).range(1..=4_000))]
    batch: u16,
    /// How many updates of each stage are timed on the CoW B-tree and redb, which take the rest by a faster route
    #[arg(long, default_value_t = 20_000, value_parser = value_parser!(u32).range(1..))]
    sample: u32,
    /// Range queries timed in each stage
    #[arg(long, default_value_t = 1_000, value_parser = value_parser!(u32).range(1..=10_000_000))]
    ranges: u32,
    /// Point queries timed in each stage
    #[arg(long, default_value_t = 5_000, value_parser = value_parser!(u32).range(1..=10_000_000))]
    points: u32,
    /// Decides the version tree, the version of each update, and the queries
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Settings {
    fn memory_bytes(&self) -> usize {
        self.memory_mib.map_or((self.pairs as usize * PAIR_BYTES / 10).max(1 << 20), |mib| (mib as usize) << 20)
    }
}

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize, ValueEnum)]
enum Contender {
    Stratified,
    Cow,
    /// The ablation: the same levels and compactions, but no array is split by version
    Unstratified,
    StratifiedSingle,
    CowSingle,
    Fjall,
    Redb,
}

impl Contender {
    /// As on the command line.
    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    /// Its name in a table or plot of the contenders that have the same number of versions.
    fn label(self) -> &'static str {
        match self {
            Self::Stratified | Self::StratifiedSingle => "stratified B-tree",
            Self::Cow | Self::CowSingle => "CoW B-tree",
            Self::Unstratified => "stratification off",
            Self::Fjall => "fjall",
            Self::Redb => "redb",
        }
    }

    fn is_versioned(self) -> bool {
        matches!(self, Self::Stratified | Self::Cow | Self::Unstratified)
    }

    /// Whether only a sample of its updates is timed. That is fair to a B-tree, which defers no work. It would not be
    /// for a tree with compactions, which come in bursts.
    fn is_b_tree(self) -> bool {
        matches!(self, Self::Cow | Self::CowSingle | Self::Redb)
    }

    fn create(self, directory: &Path, settings: &Settings) -> Result<Box<dyn Subject>> {
        let engine = |index, stratify| EngineSubject::create(directory, settings, index, stratify).map(Box::new);
        Ok(match self {
            Self::Stratified | Self::StratifiedSingle => engine(IndexKind::Stratified, true)?,
            Self::Unstratified => engine(IndexKind::Stratified, false)?,
            Self::Cow | Self::CowSingle => engine(IndexKind::Cow, true)?,
            Self::Fjall => Box::new(Fjall::create(directory, settings)?),
            Self::Redb => Box::new(Redb::create(directory, settings)?),
        })
    }
}

pub(crate) fn run(options: &Options) -> Result<()> {
    print!("{}", measure(options)?);
    Ok(())
}

/// Runs the chosen contenders, and returns the report.
fn measure(options: &Options) -> Result<String> {
    let Options { settings, out, .. } = options;
    if settings.versions > settings.pairs {
        return Err("there cannot be more versions than pairs".into());
    }
    fs::create_dir_all(out).map_err(|error| format!("{}: {error}", out.display()))?;
    let results = |contender: &Contender| out.join(contender.name()).with_extension("json");
    for contender in options.only.as_deref().unwrap_or(Contender::value_variants()) {
        let trial = trial::run(*contender, settings, options.scratch.as_ref().unwrap_or(out))?;
        fs::write(results(contender), serde_json::to_string_pretty(&trial)?)?;
    }

    let mut trials = Vec::new();
    for path in Contender::value_variants().iter().map(results).filter(|path| path.exists()) {
        match serde_json::from_slice::<Trial>(&fs::read(&path)?) {
            Ok(trial) if trial.settings == *settings => trials.push(trial),
            _ => eprintln!("{} is left out: it does not hold results for these settings", path.display()),
        }
    }
    if trials.is_empty() {
        return Err(format!("{} holds no results for these settings", out.display()).into());
    }
    let report = Report { settings, trials: &trials }.render(out)?;
    fs::write(out.join("report.md"), &report)?;
    Ok(report)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::Command;

    fn measure_in(directory: &Path, more: &str) -> Result<String> {
        let line =
            format!("bench paper --pairs 6000 --versions 20 --stages 2 --sample 300 --ranges 5 --points 50 {more}");
        let Command::Paper(mut options) = Command::parse_from(line.split_whitespace()) else { unreachable!() };
        options.out = directory.into();
        measure(&options)
    }

    #[test]
    fn all_contenders_agree_and_one_that_does_not_is_caught() {
        let directory = tempfile::tempdir().unwrap();
        let report = measure_in(directory.path(), "").unwrap();
        assert!(report.contains("against fjall") && report.contains("a model") && !report.contains("NaN"));
        assert!(directory.path().join("versions-updates.svg").exists());
        assert!(measure_in(directory.path(), "--seed 2 --only").is_err());

        let path = directory.path().join("cow.json");
        let mut trial: Trial = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        trial.stages[1].digest ^= 1;
        fs::write(&path, serde_json::to_vec(&trial).unwrap()).unwrap();
        assert!(measure_in(directory.path(), "--only").unwrap_err().to_string().contains("disagree"));
    }
}
