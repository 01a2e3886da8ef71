//! What the body of a command works with, and how it sends its answer.

use std::io::{BufWriter, Write};
use std::sync::Arc;

use serde::Serialize;

use super::coherence::Coherence;
use super::state::MountState;
use super::tasks::Tasks;
use crate::Result;
use crate::control::{Job, PAGE_BYTES};

#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub(super) mount: &'a Arc<MountState>,
    pub(super) coherence: &'a Coherence,
    pub(super) tasks: &'a Arc<Tasks>,
}

pub(super) fn answer(job: &Job, value: impl Serialize) -> Result<()> {
    let mut stream = BufWriter::with_capacity(PAGE_BYTES, job);
    serde_json::to_writer(&mut stream, &value).map_err(std::io::Error::from)?;
    Ok(stream.flush()?)
}
