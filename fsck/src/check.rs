//! One complete check: the engine's structures, the names of the versions, their files, and optionally the data.

use std::sync::Arc;

use stratafs_engine::check::{self as engine_check, DamagedObject, Survey};
use stratafs_engine::device::Device;
use stratafs_engine::{Engine, Result};
use stratafs_fs::Escaped;

use crate::names::{FormatKey, Names};
use crate::records::PathOf;
use crate::{Options, Report, report, tree};

/// The result of a check, with the details that a repair needs.
#[derive(Clone)]
pub(crate) struct Checked {
    pub(crate) report: Report,
    pub(crate) survey: Survey,
    pub(crate) format_key: FormatKey,
    has_damaged_files: bool,
}

impl Checked {
    /// Opens the image read-only and checks it.
    pub(crate) fn image(device: &Arc<dyn Device>, options: &Options) -> Result<Self> {
        let (engine, survey) = engine_check::open(device, &options.for_engine())?;
        Self::engine(&engine, options, survey)
    }

    /// Checks an open image. `survey` holds what opening it found.
    pub(crate) fn engine(engine: &Engine, options: &Options, mut survey: Survey) -> Result<Self> {
        let engine_options = options.for_engine();
        let names = Names::read(engine)?;
        engine_check::inspect(engine, &engine_options, &mut survey)?;
        let mut problems = survey.problems.clone();
        // mkfs makes one version, and writes the format key last. So the key is lost, rather than never written, if
        // the image has been used, or if a repair may have dropped it.
        let mkfs_unfinished =
            names.format_key == FormatKey::Absent && engine.versions().len() == 1 && !survey.repair_was_interrupted;
        if mkfs_unfinished {
            problems.push("mkfs did not finish, so files may be missing or cut short");
        } else if let Some(fault) = names.format_key.fault() {
            problems.push(fault.what);
        }
        names.faults.iter().for_each(|fault| problems.push(&fault.what));
        let trees = tree::check_all(engine, &names, &engine_options, survey.exhaustive, &mut problems)?;
        if let Some(fault) = names.check_lease(trees.newest_inode) {
            problems.push(fault.what);
        }
        let mut has_damaged_files = false;
        for DamagedObject { object, versions } in options.verify_data(engine)?.damaged {
            for version in versions {
                if let Some(named) = names.by_version.get(&version) {
                    let (name, view) = (Escaped(&named.record.name), engine.view(version)?);
                    problems.push(format_args!("{name}: {}: its data is damaged", PathOf(&view, object)));
                    has_damaged_files = true;
                } else if names.fingerprints == Some(version) {
                    problems.push("the index of dedup is damaged");
                }
            }
        }
        let report = Report {
            problems: report::list(problems),
            notes: survey.notes.clone(),
            mkfs_unfinished,
            versions: names.by_version.len() as u64,
            inodes: trees.inodes,
            used_bytes: survey.used_bytes,
            ..Report::default()
        };
        Ok(Self { report, survey, format_key: names.format_key, has_damaged_files })
    }

    /// What a repair would give up, as far as the check alone can tell.
    pub(crate) fn evident_losses(&self) -> Vec<String> {
        let losses = [
            (self.survey.log_is_cut, report::LOG_TAIL),
            (self.survey.keys_may_be_lost(), "any records in the damaged parts of the index"),
            (self.has_damaged_files, "the damaged blocks of files"),
        ];
        losses.into_iter().filter(|&(applies, _)| applies).map(|(_, what)| what.into()).collect()
    }
}
