//! The commands of the control protocol that serve `push` and `pull`.

use std::io::{BufWriter, Write};

use super::command_context::{Context, answer};
use crate::control::{self, Job, PAGE_BYTES, Remote};
use crate::{Handle, Result, VersionKind};

pub(super) fn execute(context: Context<'_>, command: Remote, job: &Job) -> Result<()> {
    let fs = &context.mount.fs;
    match command {
        Remote::Send { snapshot, base } => {
            let mut stream = BufWriter::with_capacity(PAGE_BYTES, job);
            fs.send_by_block(Handle(snapshot), base.map(Handle), &mut stream)?;
            Ok(stream.flush()?)
        }
        Remote::ResumePoint { token } => answer(job, fs.resume_point(token)),
        Remote::Receive { token, skipped } => {
            let received = fs.receive_resumable(token, skipped, &mut { job })?;
            context.coherence.note_versions_changed(VersionKind::Snapshot);
            answer(job, control::Version::from(&received))
        }
        Remote::Discard { token } => {
            fs.discard_received(token);
            answer(job, ())
        }
    }
}
