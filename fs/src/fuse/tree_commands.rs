//! The commands that act on a tree of files: `diff`, `restore`, `import` and `export`.

use std::io::{BufReader, BufWriter, Read, Write};

use serde::de::DeserializeOwned;

use super::command_context::{Context, answer};
use super::switch::{OpenFiles, switch};
use crate::control::{Bytes, Change, DiffForm, FileStat, Job, PAGE_BYTES, PipeAddress};
use crate::{Handle, RestoreOptions, Result};

pub(super) fn diff(context: Context<'_>, job: &Job, [old, new]: [Handle; 2], form: DiffForm) -> Result<()> {
    let (fs, paths) = (&context.mount.fs, input::<Vec<Bytes>>(job)?);
    let paths: Vec<&[u8]> = paths.iter().map(|path| &**path).collect();
    match form {
        DiffForm::List if paths.is_empty() => answer(job, crate::control::ChangeStream(fs.diff_compact(old, new)?)),
        DiffForm::List => answer(job, Vec::from_iter(fs.diff_within(old, new, &paths)?.into_iter().map(Change::from))),
        DiffForm::Stat => {
            answer(job, Vec::from_iter(fs.patched_files(old, new, &paths)?.into_iter().map(FileStat::from)))
        }
        DiffForm::Patch => output(job, |out| fs.write_patch(old, new, &paths, out)),
    }
}

pub(super) fn restore(context: Context<'_>, job: &Job, [source, branch]: [Handle; 2], keep_times: bool) -> Result<()> {
    let pairs = input::<Vec<(Bytes, Bytes)>>(job)?;
    let pairs: Vec<(&[u8], &[u8])> = pairs.iter().map(|(from, to)| (&**from, &**to)).collect();
    let (options, progress) = (RestoreOptions { keep_times }, |files| job.report(files, 0));
    let Context { mount, tasks, .. } = context;
    let ((), disturbed) = switch(mount, tasks, branch, OpenFiles::ProtectWrites("restore"), |observer| {
        mount.fs.restore_observed([source, branch], &pairs, &options, observer, &progress)
    })?;
    answer(job, disturbed)
}

pub(super) fn import(
    context: Context<'_>,
    job: &Job,
    branch: Handle,
    path: &[u8],
    pipe: Option<PipeAddress>,
) -> Result<()> {
    let mut input: Box<dyn Read> = match pipe.map(|pipe| pipe.open()) {
        Some(Some(pipe)) => Box::new(pipe),
        Some(None) => return answer(job, false),
        None => Box::new(job),
    };
    let Context { mount, tasks, .. } = context;
    switch(mount, tasks, branch, OpenFiles::Override, |observer| mount.fs.import(branch, path, &mut input, observer))?;
    answer(job, true)
}

pub(super) fn export(context: Context<'_>, job: &Job, version: Handle) -> Result<()> {
    output(job, |out| context.mount.fs.export(version, &mut |item| Ok(item.write_to(out)?)))
}

/// Paths come as the command's input, since they may not fit in its one frame.
fn input<T: DeserializeOwned>(job: &Job) -> Result<T> {
    Ok(serde_json::from_reader(BufReader::new(job)).map_err(std::io::Error::from)?)
}

fn output(job: &Job, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let mut out = BufWriter::with_capacity(PAGE_BYTES, job);
    write(&mut out)?;
    Ok(out.flush()?)
}
