//! Carries out the commands that arrive through the control protocol, each as a task.

use std::io::{BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use fuser::ReplyIoctl;

use super::alarm::Alarm;
use super::coherence::Coherence;
use super::command_context::{Context, answer};
use super::dirty_pages::{DirtyPages, Mtimes};
use super::remount::Remounts;
use super::reply::Answer;
use super::state::MountState;
use super::switch::{OpenFiles, switch};
use super::tasks::Tasks;
use super::throwaway::Lease;
use super::tree_commands;
use crate::control::{self, Call, Command, Job, Jobs, PAGE_BYTES, Setting};
use crate::{Error, Handle, Result, Rule, Settings, VersionKind};

pub(super) struct Commands {
    pub(super) mount: Arc<MountState>,
    pub(super) dirty_pages: Arc<DirtyPages>,
    pub(super) coherence: Arc<Coherence>,
    pub(super) remounts: Arc<Remounts>,
    pub(super) retention: Arc<Alarm>,
    pub(super) tasks: Arc<Tasks>,
    pub(super) jobs: Jobs,
}

impl Commands {
    /// Answers one frame on the open directory `handle`.
    pub(super) fn ioctl(self: &Arc<Self>, uid: Option<u32>, handle: u64, frame: &[u8], reply: ReplyIoctl) {
        match self.accept(uid, handle, frame) {
            Err(error) => reply.answer(Err(error)),
            Ok((job, input)) if job.is_ready(input.is_some()) => reply.answer(Ok(job.exchange(input))),
            Ok((job, input)) => {
                let input = input.map(<[u8]>::to_vec);
                self.tasks.spawn("poll", move || reply.answer(Ok(job.exchange(input.as_deref()))));
            }
        }
    }

    /// Returns the job that the frame is about, and any input that it brings.
    fn accept<'a>(
        self: &Arc<Self>,
        uid: Option<u32>,
        handle: u64,
        frame: &'a [u8],
    ) -> Result<(Arc<Job>, Option<&'a [u8]>)> {
        self.mount.health.check()?;
        self.mount.check_manager(uid)?;
        match Call::decode(frame)? {
            Call::Start(command) => {
                let command = Command::decode(command)?;
                let (job, worker) = self.jobs.start(handle)?;
                let commands = self.clone();
                self.tasks.spawn("command", move || worker.run(|job| commands.execute_logged(command, job)));
                Ok((job, None))
            }
            Call::Poll => Ok((self.jobs.job(handle)?, None)),
            Call::Feed(input) => Ok((self.jobs.job(handle)?, Some(input))),
        }
    }

    fn execute_logged(&self, command: Command, job: &Job) -> Result<()> {
        let (description, start) =
            (log::log_enabled!(log::Level::Debug).then(|| format!("{command:?}")), Instant::now());
        let outcome = self.execute(command, job);
        match (description, &outcome) {
            (Some(command), Ok(())) => log::debug!("command {command} took {:.1?}", start.elapsed()),
            (Some(command), Err(error)) => {
                log::debug!("command {command} failed after {:.1?}: {error}", start.elapsed())
            }
            (None, _) => {}
        }
        outcome
    }

    fn execute(&self, command: Command, job: &Job) -> Result<()> {
        if command.changes_image() && self.mount.is_read_only() {
            return Err(Error::new(libc::EROFS, "the mount is read-only"));
        }
        let flush = |versions: &[u32]| self.dirty_pages.flush(|version| versions.contains(&version.0), Mtimes::Sent);
        let context = Context { mount: &self.mount, coherence: &self.coherence, tasks: &self.tasks };
        let flush_all = || self.dirty_pages.flush(|_| true, Mtimes::Sent);
        let progress = |done, total| job.report(done, total);
        match command {
            Command::Snapshot { version, name } => {
                let made =
                    self.coherence.derive(Handle(version), VersionKind::Snapshot, name.as_deref(), Mtimes::Sent)?;
                answer(job, control::Version::from(&made))
            }
            Command::Clone { version, name, settings } => {
                flush(&[version])?;
                self.dirty_pages.report_lost_writes(|handle| handle.0 == version)?;
                let mut initial = Settings::default();
                Setting::apply_all(&settings, &mut initial);
                let made = self.mount.fs.branch_with(Handle(version), &name, initial)?;
                self.coherence.note_versions_changed(VersionKind::Branch);
                if initial.expires.is_some() {
                    self.retention.ring();
                }
                answer(job, control::Version::from(&made))
            }
            Command::Set { version, changes } => answer(job, self.set(Handle(version), &changes)?),
            Command::Throwaway { version, settings } => {
                flush(&[version])?;
                self.dirty_pages.report_lost_writes(|handle| handle.0 == version)?;
                let branch = self.mount.fs.throwaway_branch(Handle(version))?;
                self.coherence.note_versions_changed(VersionKind::Branch);
                let made = control::Version::from(&branch);
                let (mount, coherence, tasks) = (self.mount.clone(), self.coherence.clone(), self.tasks.clone());
                job.attach(Lease { branch, mount, coherence, tasks });
                self.set(Handle(made.handle), &settings)?;
                answer(job, made)
            }
            Command::Delete { version } => answer(job, self.coherence.delete(Handle(version))?),
            Command::Rollback { branch, snapshot, keep, if_idle } => {
                flush(&[branch])?;
                self.dirty_pages.report_lost_writes(|version| keep.is_some() && version.0 == branch)?;
                let policy = if if_idle { OpenFiles::ProtectAll("rollback") } else { OpenFiles::Override };
                let ((), disturbed) = switch(&self.mount, &self.tasks, Handle(branch), policy, |observer| {
                    self.mount.fs.rollback_observed(Handle(branch), Handle(snapshot), keep.as_deref(), observer)
                })?;
                self.coherence.note_versions_changed(VersionKind::Snapshot);
                answer(job, disturbed)
            }
            Command::Describe { version } => {
                answer(job, control::Version::from(&self.mount.fs.version(Handle(version))?))
            }
            Command::List => {
                let tree = self.mount.fs.version_tree()?.into_iter();
                answer(
                    job,
                    tree.map(|entry| control::Listed::new(&entry, Some(self.mount.ids.mounted))).collect::<Vec<_>>(),
                )
            }
            Command::Diff { old, new, form } => {
                flush(&[old, new])?;
                tree_commands::diff(context, job, [old, new].map(Handle), form)
            }
            Command::Restore { source, branch, keep_times } => {
                flush(&[source, branch])?;
                self.dirty_pages.report_lost_writes(|version| version.0 == source)?;
                tree_commands::restore(context, job, [source, branch].map(Handle), keep_times)
            }
            Command::Import { branch, path, pipe } => tree_commands::import(context, job, Handle(branch), &path, pipe),
            Command::Export { version } => {
                flush(&[version])?;
                self.dirty_pages.report_lost_writes(|it| it.0 == version)?;
                tree_commands::export(context, job, Handle(version))
            }
            Command::Log { version, path } => {
                let entries = self.mount.fs.log_tree(Handle(version), &path)?.into_iter();
                answer(job, entries.map(control::Logged::from).collect::<Vec<_>>())
            }
            Command::Merge { source, branch, dry_run, prefer_source } => self.execute(
                Command::MergeWith(control::MergeRequest {
                    source,
                    branch,
                    dry_run,
                    prefer_source,
                    ..Default::default()
                }),
                job,
            ),
            Command::MergeWith(request) => {
                flush(&[request.source, request.branch])?;
                self.dirty_pages.report_lost_writes(|version| !request.dry_run && version.0 == request.source)?;
                answer(job, super::merge::merge(&self.mount, &self.tasks, &request)?)
            }
            Command::Status => {
                answer(job, control::status(&self.mount.fs, &self.mount.options.source, Some(self.mount.ids.mounted))?)
            }
            Command::Sync { reclaim } => {
                flush_all()?;
                self.mount.fs.sync()?;
                self.remounts.apply()?;
                if reclaim && !self.mount.is_paused() {
                    self.mount.fs.reclaim()?;
                }
                answer(job, self.dirty_pages.report_lost_writes(|_| true)?)
            }
            Command::SetDirsync { enabled } => {
                self.mount.flags.dirsync.store(enabled, Ordering::SeqCst);
                answer(job, ())
            }
            Command::Scrub => {
                let report = self.mount.fs.scrub(&progress)?;
                answer(job, control::Report { text: report.to_string(), is_clean: report.is_clean() })
            }
            Command::Dedup => {
                flush_all()?;
                answer(job, control::Report { text: self.mount.fs.dedup(&progress)?.to_string(), is_clean: true })
            }
            Command::Send { snapshot, base } => {
                let mut stream = BufWriter::with_capacity(PAGE_BYTES, job);
                self.mount.fs.send(Handle(snapshot), base.map(Handle), &mut stream)?;
                Ok(stream.flush()?)
            }
            Command::Receive => {
                let received = self.mount.fs.receive(&mut { job })?;
                self.coherence.note_versions_changed(VersionKind::Snapshot);
                answer(job, control::Version::from(&received))
            }
            Command::Remote(command) => super::remote::execute(context, command, job),
            Command::Retain { branch, rules } => answer(job, self.retain(Handle(branch), rules)?),
            Command::Grow { size_bytes } => answer(job, self.mount.fs.grow(size_bytes)?),
        }
    }

    fn set(&self, version: Handle, changes: &[Setting]) -> Result<control::Settings> {
        if !changes.is_empty() {
            self.mount.fs.update_settings(version, |settings| Setting::apply_all(changes, settings))?;
            self.retention.ring();
        }
        Ok(self.mount.fs.settings(version)?.into())
    }

    fn retain(&self, branch: Handle, rules: Option<Vec<String>>) -> Result<Vec<String>> {
        if let Some(rules) = rules {
            self.mount
                .fs
                .set_retention(branch, &rules.iter().map(|rule| rule.parse()).collect::<Result<Vec<Rule>>>()?)?;
            self.retention.ring();
        }
        Ok(self.mount.fs.retention(branch)?.iter().map(Rule::to_string).collect())
    }
}
