//! The results as Markdown and plots. Every sentence about a figure is derived from that figure.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use stratafs_report::{LineChart, Series, Table, figure, times};

use super::counting::{SEEK_SECONDS, TRANSFER_BYTES_PER_SECOND};
use super::subject::NODE_BYTES;
use super::trial::{Phase, QUERY_GROUP, QUERY_TIME_LIMIT, Stage, Trial};
use super::workload::{PAIR_BYTES, RANGE_ENTRIES};
use super::{Contender, Settings};
use crate::Result;

const MIB: f64 = (1 << 20) as f64;

/// A figure of a stage, where the contender has it.
struct Measure {
    /// Names its plot, if it has one.
    file: Option<&'static str>,
    label: &'static str,
    of: fn(&Stage) -> Option<f64>,
}

const fn plotted(file: &'static str, label: &'static str, of: fn(&Stage) -> Option<f64>) -> Measure {
    Measure { file: Some(file), label, of }
}

const fn listed(label: &'static str, of: fn(&Stage) -> Option<f64>) -> Measure {
    Measure { file: None, label, of }
}

const MEASURES: [Measure; 12] = [
    plotted("updates", "updates a second", |stage| Some(stage.updates.rate())),
    plotted("ranges", "ranges a second", |stage| Some(stage.ranges.rate())),
    plotted("points", "points a second", |stage| Some(stage.points.rate())),
    plotted("latency", "99.9th-percentile update, ms", |stage| Some(stage.tail_seconds * 1e3)),
    plotted("space", "space, MiB", |stage| Some(stage.stored_bytes as f64 / MIB)),
    listed("reads an update", |stage| stage.updates.per_operation(|traffic| traffic.reads)),
    listed("writes an update", |stage| stage.updates.per_operation(|traffic| traffic.writes)),
    plotted("read", "bytes read an update", |stage| stage.updates.per_operation(|traffic| traffic.read_bytes)),
    plotted("written", "bytes written an update", |stage| stage.updates.per_operation(|traffic| traffic.written_bytes)),
    listed("reads a range", |stage| stage.ranges.per_operation(|traffic| traffic.reads)),
    listed("bytes read a range", |stage| stage.ranges.per_operation(|traffic| traffic.read_bytes)),
    listed("reads a point", |stage| stage.points.per_operation(|traffic| traffic.reads)),
];

/// A ratio between the stratified and the CoW B-tree that the paper reports.
struct Claim {
    label: &'static str,
    phase: fn(&Stage) -> &Phase,
    paper: f64,
}

const CLAIMS: [Claim; 3] = [
    Claim { label: "Updates a second", phase: |stage| &stage.updates, paper: 100.0 },
    Claim { label: "Range queries a second", phase: |stage| &stage.ranges, paper: 10.0 },
    Claim { label: "Point queries a second", phase: |stage| &stage.points, paper: 1.0 / 3.0 },
];

fn cell(value: Option<f64>) -> String {
    value.map_or_else(|| "–".into(), figure)
}

/// The harmonic mean of the stages' rates. This extrapolates from the sample, where only a sample was timed.
fn overall_update_rate(trial: &Trial) -> f64 {
    trial.stages.len() as f64 / trial.stages.iter().map(|stage| stage.updates.rate().recip()).sum::<f64>()
}

pub(super) struct Report<'a> {
    pub(super) settings: &'a Settings,
    pub(super) trials: &'a [Trial],
}

impl Report<'_> {
    /// Writes the plots into `directory`, and returns the text that refers to them.
    pub(super) fn render(&self, directory: &Path) -> Result<String> {
        let mut out = String::from("# The stratified B-tree against the CoW B-tree\n");
        self.ratios(&mut out)?;
        self.model(&mut out)?;
        self.suite(&mut out, directory, true)?;
        self.suite(&mut out, directory, false)?;
        self.method(&mut out)?;
        Ok(out)
    }

    fn trial(&self, contender: Contender) -> Option<&Trial> {
        self.trials.iter().find(|trial| trial.contender == contender)
    }

    fn last(&self, contender: Contender) -> Option<&Stage> {
        self.trial(contender)?.stages.last()
    }

    fn data_bytes(&self) -> f64 {
        f64::from(self.settings.pairs) * PAIR_BYTES as f64
    }

    fn ratios(&self, out: &mut String) -> Result<()> {
        let mut rows = Vec::new();
        let stratified = self.last(Contender::Stratified);
        if let Some((ours, cow)) = stratified.zip(self.last(Contender::Cow)) {
            for Claim { label, phase, .. } in CLAIMS {
                rows.push((format!("{label}, against CoW"), phase(ours).rate() / phase(cow).rate()));
            }
            rows.push(("Space of CoW, against ours".into(), cow.stored_bytes as f64 / ours.stored_bytes as f64));
        }
        if let Some(ours) = stratified {
            rows.push(("Space, against the bytes inserted".into(), ours.stored_bytes as f64 / self.data_bytes()));
        }
        if let Some((ours, fjall)) = self.trial(Contender::StratifiedSingle).zip(self.trial(Contender::Fjall)) {
            let ratio = overall_update_rate(ours) / overall_update_rate(fjall);
            rows.push(("Inserts a second over the whole run, one version, against fjall".into(), ratio));
        }
        if !rows.is_empty() {
            let mut table = Table::new(["measure", "ratio"]);
            rows.into_iter().for_each(|(measure, ratio)| table.row([measure, times(ratio)]));
            write!(out, "\n## Measured ratios\n\nIn the last stage, unless the row says otherwise.\n\n{table}")?;
        }
        Ok(())
    }

    fn model(&self, out: &mut String) -> Result<()> {
        let Some((ours, cow)) = self.last(Contender::Stratified).zip(self.last(Contender::Cow)) else { return Ok(()) };
        let heading =
            ["measure", "the paper", "measured", "model", "stratified, model", "CoW, model", "the paper's ratio"];
        let mut table = Table::new(heading);
        for Claim { label, phase, paper } in CLAIMS {
            let Some((our_rate, cow_rate)) = phase(ours).modelled_rate().zip(phase(cow).modelled_rate()) else {
                continue;
            };
            let (measured, modelled) = (phase(ours).rate() / phase(cow).rate(), our_rate / cow_rate);
            let outcome = match (measured >= paper, modelled >= paper) {
                (true, true) => "holds",
                (true, false) => "holds as measured, but not in the model",
                (false, true) => "holds only in the model",
                (false, false) => "does not hold",
            };
            let [paper, measured, modelled] = [paper, measured, modelled].map(times);
            table.row([label, &paper, &measured, &modelled, &figure(our_rate), &figure(cow_rate), outcome]);
        }
        let (seek_ms, megabytes) = (SEEK_SECONDS * 1e3, TRANSFER_BYTES_PER_SECOND / 1e6);
        write!(
            out,
            "\n## The paper's disk: a model, not a measurement\n\n\
             The I/O counted in the last stage, priced at {seek_ms} ms for each request that does not begin where the \
             last one ended and {megabytes} MB/s for transfer, and never less than the time measured.\n\n{table}"
        )?;
        Ok(())
    }

    fn suite(&self, out: &mut String, directory: &Path, versioned: bool) -> Result<()> {
        let trials: Vec<_> = self.trials.iter().filter(|trial| trial.contender.is_versioned() == versioned).collect();
        let Some(first) = trials.first() else { return Ok(()) };
        let digests = |trial: &Trial| trial.stages.iter().map(|stage| stage.digest).collect::<Vec<_>>();
        if let Some(odd) = trials.iter().find(|trial| digests(trial) != digests(first)) {
            let names = [first, odd].map(|trial| trial.contender.name());
            return Err(format!("{} disagree on the results of range queries", names.join(" and ")).into());
        }
        let (title, prefix) = match versioned {
            true => (format!("{} versions", figure(self.settings.versions.into())), "versions"),
            false => ("One version".into(), "single"),
        };
        let mut table = Table::new(["contender", "pairs"].into_iter().chain(MEASURES.map(|measure| measure.label)));
        let mut overall = Vec::new();
        for trial in &trials {
            for stage in &trial.stages {
                let names = [trial.contender.label().into(), figure(stage.pairs.into())];
                table.row(names.into_iter().chain(MEASURES.map(|measure| cell((measure.of)(stage)))));
            }
            let caveat = if trial.sampled { " (estimated from its samples)" } else { "" };
            overall.push(format!("{} {}{caveat}", trial.contender.label(), figure(overall_update_rate(trial))));
        }
        writeln!(out, "\n## {title}\n\n{table}\nUpdates a second over the whole run: {}.\n", overall.join("; "))?;

        for Measure { file, label, of } in MEASURES {
            let series = trials.iter().map(|trial| Series {
                name: trial.contender.label().into(),
                points: trial.stages.iter().filter_map(|stage| Some((stage.pairs.into(), of(stage)?))).collect(),
            });
            let series: Vec<_> = series.filter(|series| !series.points.is_empty()).collect();
            let Some(file) = file.filter(|_| !series.is_empty()) else { continue };
            let (file, title) = (format!("{prefix}-{file}.svg"), format!("{title}: {label}"));
            let chart = LineChart { title: &title, x_label: "pairs inserted", y_label: label, series };
            fs::write(directory.join(&file), chart.to_string())?;
            writeln!(out, "![{title}]({file})")?;
        }
        Ok(())
    }

    fn method(&self, out: &mut String) -> Result<()> {
        let settings = self.settings;
        let [pairs, sample, ranges, points] =
            [settings.pairs, settings.sample, settings.ranges, settings.points].map(|count| figure(count.into()));
        let memory_bytes = settings.memory_bytes() as f64;
        writeln!(
            out,
            "\n## What was timed\n\n\
             - {pairs} random pairs of {PAIR_BYTES} bytes go to random leaf versions in {stages} equal stages, from one \
             thread, in transactions of {batch}. An update's latency is its transaction's. Seed {seed}.\n\
             - Cache and write buffer together have {memory} MiB, and the data is {times} times that. The engine's \
             nodes have {node} KiB. Space is the index's, without the log. Freed space is not punched out of the image.\n\
             - The time for updates includes the clones, the log, and at the end of each stage a flush and all compactions \
             that are due.\n\
             - Each stage ends with {ranges} ranges of {RANGE_ENTRIES} entries and {points} lookups of pairs that \
             exist, at random versions, or as many as fit in {QUERY_TIME_LIMIT:?}. Each kind follows an untimed round \
             of the same length. Lookups are checked against the pairs, and the first {QUERY_GROUP} ranges against the \
             other contenders.",
            stages = settings.stages,
            batch = settings.batch,
            seed = settings.seed,
            memory = figure(memory_bytes / MIB),
            times = figure(self.data_bytes() / memory_bytes),
            node = NODE_BYTES >> 10,
        )?;
        if self.trials.iter().any(|trial| trial.sampled) {
            writeln!(
                out,
                "- Where a sample was timed, it is the last {sample} updates of each stage, in their random order. The \
                 others went in before it, untimed, grouped by version (by slice of the keys, for one version). That \
                 builds the same tree, but leaves its nodes less scattered, which favours it in the model. Its rate is \
                 that at the end of a stage, where the others' is a mean over the stage. Its latency \
                 comes from {} transactions a stage. `--sample {}` times every update.",
                settings.sample.div_ceil(settings.batch.into()),
                settings.pairs,
            )?;
        }
        let mut table = Table::new(["contender", "updates timed", "I/O"]);
        for trial in self.trials {
            table.row([
                trial.contender.name().as_str(),
                if trial.sampled { "a sample" } else { "all" },
                &trial.backend,
            ]);
        }
        Ok(write!(out, "\n{table}")?)
    }
}
