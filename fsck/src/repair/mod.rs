//! Runs a repair: the engine's structures first, then the filesystem, then a new check, until the image is clean.

mod directory;
mod file;
mod filesystem;
mod lost_found;
mod versions;

use std::sync::Arc;

use stratafs_engine::device::Device;
use stratafs_engine::{Engine, Result, check as engine_check};

use crate::check::Checked;
use crate::names::FormatKey;
use crate::overlay::Overlay;
use crate::{Options, Report, report};

/// Repairing one fault can reveal another, so a repair takes up to this many rounds.
const ROUND_LIMIT: usize = 3;
/// A trial may always use this much memory. Opening an image that was not closed can write a whole log's worth.
const MIN_TRIAL_BYTES: usize = 128 << 20;

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Policy {
    /// Makes the image consistent, at the cost of whatever is damaged.
    AcceptLosses,
    /// Stops before any round that is known to lose something.
    RefuseLosses,
}

/// Repairs the image only if a trial on an overlay in memory loses nothing and leaves it clean.
///
/// A trial covers every kind of repair at once, so no fix has to predict whether it is lossless.
pub(crate) fn preen(device: &Arc<dyn Device>, options: &Options) -> Result<Report> {
    let checked = Checked::image(device, options)?;
    if checked.report.is_clean() || checked.report.mkfs_unfinished || !checked.evident_losses().is_empty() {
        return run(device, options, checked, Policy::RefuseLosses);
    }
    let mut refusal = Report { remaining: checked.report.problems.clone(), ..checked.report.clone() };
    let overlay = Arc::new(Overlay::new(Arc::clone(device), options.for_engine().memory_bytes.max(MIN_TRIAL_BYTES)));
    match run(&(overlay.clone() as _), options, checked.clone(), Policy::AcceptLosses) {
        _ if overlay.overflowed() => refusal.notes.push("the repair is too large to be tried in memory first".into()),
        Err(error) => return Err(error),
        Ok(trial) if trial.lost.is_empty() && trial.remaining.is_empty() => {
            drop(overlay);
            return run(device, options, checked, Policy::RefuseLosses);
        }
        Ok(trial) => refusal.would_lose = trial.lost,
    }
    Ok(refusal)
}

/// Repairs what `checked` found. The image must not have changed since that check.
pub(crate) fn run(device: &Arc<dyn Device>, options: &Options, mut checked: Checked, policy: Policy) -> Result<Report> {
    let (mut report, mut options) = (checked.report.clone(), options.clone());
    let open = |options: &Options| Engine::open(Arc::clone(device), &options.for_engine().open_options(false));
    if report.is_clean() && !report.notes.is_empty() {
        // A writable open corrects everything that a note describes.
        open(&options)?.close()?;
    }
    report.remaining.clone_from(&report.problems);
    for _ in 0..ROUND_LIMIT {
        if report.remaining.is_empty() || report.mkfs_unfinished {
            break;
        }
        if policy == Policy::RefuseLosses {
            report.would_lose = checked.evident_losses();
            if !report.would_lose.is_empty() {
                break;
            }
        }
        let Checked { survey, format_key, .. } = &checked;
        options.data |= survey.data_may_be_overwritten();
        if survey.log_is_cut {
            report.lost.push(report::LOG_TAIL.into());
        }
        if survey.problems.count > 0 {
            let restored = Vec::from_iter((*format_key != FormatKey::Present).then(FormatKey::entry));
            engine_check::repair(device, &options.for_engine(), survey, &restored)?;
        }
        let engine = open(&options)?;
        report.lost.extend(filesystem::repair(&engine, &options, policy, survey.keys_may_be_lost())?);
        engine.reclaim()?;
        engine.close()?;
        checked = Checked::image(device, &options)?;
        let after = checked.report.clone();
        report = Report { problems: report.problems, lost: report.lost, remaining: after.problems, ..after };
        report.repaired = true;
    }
    Ok(report)
}
