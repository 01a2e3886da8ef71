//! [`Objects`] on the `object_store` crate, with retries, time-outs and error messages that hold no secret.

use std::error::Error as _;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io, thread};

use futures_util::stream::{self, StreamExt};
use object_store::path::Path;
use object_store::{
    Error as StoreError, GetOptions, GetResultPayload, ObjectStore, ObjectStoreExt, PutMode, PutPayload,
};
use stratafs_fs::Escaped;
use tokio::runtime::Runtime;

use super::{Listed, Objects, Part};
use crate::{Error, Result};

/// How long a failing request is retried, once the server has answered any.
const PATIENCE: Duration = Duration::from_secs(30);
/// The same before its first answer, when the likely cause is a wrong setting.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// How long the server may be silent.
const SILENCE: Duration = Duration::from_secs(30);
/// The server is silent while it takes an upload, so that gets more time: as much as it needs at this rate.
const SLOWEST_UPLOAD_BYTES_PER_SECOND: u64 = 16 << 10;

pub(super) struct Client {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    /// Where the objects are, if they are files.
    directory: Option<PathBuf>,
    /// Removed from every message.
    secrets: Vec<String>,
    /// How often a request is tried, if the user has chosen that.
    pub(super) max_attempts: Option<u32>,
    has_answered: AtomicBool,
    runtime: Runtime,
}

type Attempt<T> = object_store::Result<T>;

fn transient(cause: &'static str) -> StoreError {
    StoreError::Generic { store: "S3", source: cause.into() }
}

fn unless_missing<T>(attempt: Attempt<T>) -> Attempt<Option<T>> {
    match attempt {
        Err(StoreError::NotFound { .. }) => Ok(None),
        attempt => attempt.map(Some),
    }
}

impl Client {
    pub(super) fn new(
        store: Arc<dyn ObjectStore>,
        prefix: Path,
        directory: Option<PathBuf>,
        secrets: Vec<String>,
    ) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(4).enable_all().build();
        let runtime = runtime.map_err(|error| Error::Setup(format!("cannot start threads: {error}")))?;
        Ok(Self {
            store,
            prefix,
            directory,
            secrets,
            max_attempts: None,
            has_answered: AtomicBool::new(false),
            runtime,
        })
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain(name.split('/').map(Into::into)).collect()
    }

    /// Waits for a step of a request. A disk may take as long as it likes.
    async fn within<T>(&self, limit: Duration, step: impl Future<Output = Attempt<T>>) -> Attempt<T> {
        if self.directory.is_some() {
            return step.await;
        }
        tokio::time::timeout(limit, step).await.unwrap_or_else(|_| Err(transient("the server does not answer")))
    }

    /// Repeats a request while it fails in a way that may pass. Every request here can safely be repeated.
    fn retry<T>(&self, action: &str, name: &str, request: impl AsyncFn() -> Attempt<T>) -> Result<T> {
        let (mut first_failure, mut pause, mut attempts) = (None, FIRST_PAUSE, 0);
        loop {
            attempts += 1;
            let error = match self.runtime.block_on(request()) {
                Ok(answer) => {
                    self.has_answered.store(true, Ordering::Relaxed);
                    return Ok(answer);
                }
                Err(error) => error,
            };
            let patience = if self.has_answered.load(Ordering::Relaxed) { PATIENCE } else { FIRST_PATIENCE };
            let may_pass = self.directory.is_none() && may_pass(&error);
            let waited = first_failure.get_or_insert_with(Instant::now).elapsed();
            if !may_pass || self.max_attempts.map_or(waited >= patience, |most| attempts >= most) {
                return Err(Error::Request(format!("cannot {action} {name}: {}", explain(&error, &self.secrets))));
            }
            thread::sleep(pause);
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn size(&self, path: &Path) -> Attempt<Option<u64>> {
        Ok(unless_missing(self.within(SILENCE, self.store.head(path)).await)?.map(|meta| meta.size))
    }

    async fn get(&self, path: &Path, range: Range<u64>) -> Attempt<Option<Part>> {
        let options = GetOptions::default().with_range(Some(range.clone()));
        let answer = match self.within(SILENCE, self.store.get_opts(path, options)).await {
            Ok(answer) => answer,
            Err(StoreError::NotFound { .. }) => return Ok(None),
            // A range that starts past the end is refused with an error that has no type of its own.
            Err(error @ StoreError::Generic { .. }) => {
                return match self.size(path).await {
                    Ok(Some(size)) if size <= range.start => Ok(Some(Part { bytes: Vec::new(), object_bytes: size })),
                    _ => Err(error),
                };
            }
            Err(error) => return Err(error),
        };
        let object_bytes = answer.meta.size;
        if matches!(answer.payload, GetResultPayload::File(..)) {
            return Ok(Some(Part { bytes: answer.bytes().await?.into(), object_bytes }));
        }
        let expected = range.end.min(object_bytes).saturating_sub(range.start) as usize;
        let (mut body, mut bytes) = (answer.into_stream(), Vec::with_capacity(expected));
        while bytes.len() <= expected
            && let Some(piece) = self.within(SILENCE, async { body.next().await.transpose() }).await?
        {
            bytes.extend_from_slice(&piece);
        }
        if bytes.len() != expected {
            return Err(transient("the answer has the wrong length"));
        }
        Ok(Some(Part { bytes, object_bytes }))
    }

    fn put(&self, name: &str, bytes: Vec<u8>, mode: PutMode) -> Result<bool> {
        let limit = SILENCE + Duration::from_secs(bytes.len() as u64 / SLOWEST_UPLOAD_BYTES_PER_SECOND);
        let (path, payload) = (self.path(name), PutPayload::from(bytes));
        self.retry("write", name, async || {
            match self.within(limit, self.store.put_opts(&path, payload.clone(), mode.clone().into())).await {
                // S3 reports a clash with a concurrent request (409) like an object that exists (412).
                Err(StoreError::AlreadyExists { .. })
                    if mode != PutMode::Create || self.size(&path).await?.is_none() =>
                {
                    Err(transient("it clashes with another request"))
                }
                Err(StoreError::AlreadyExists { .. }) => Ok(false),
                attempt => attempt.map(|_| true),
            }
        })
    }
}

impl Objects for Client {
    fn read(&self, name: &str, range: Range<u64>) -> Result<Option<Part>> {
        let path = self.path(name);
        self.retry("read", name, async || self.get(&path, range.clone()).await)
    }

    fn write(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        self.put(name, bytes, PutMode::Overwrite).map(drop)
    }

    fn create(&self, name: &str, bytes: Vec<u8>) -> Result<bool> {
        self.put(name, bytes, PutMode::Create)
    }

    fn list(&self, directory: &str) -> Result<Vec<Listed>> {
        let path = self.path(directory);
        self.retry("list", directory, async || {
            // The stream asks for page after page.
            let (mut objects, mut listed) = (self.store.list(Some(&path)), Vec::new());
            while let Some(meta) = self.within(SILENCE, async { objects.next().await.transpose() }).await? {
                let name = format!("{directory}/{}", meta.location.filename().unwrap_or_default());
                if self.path(&name) == meta.location {
                    listed.push(Listed { name, bytes: meta.size, modified: meta.last_modified.into() });
                }
            }
            Ok(listed)
        })
    }

    fn delete(&self, names: &[String]) -> Result<()> {
        let Some(first) = names.first() else { return Ok(()) };
        self.retry("delete", first, async || {
            let paths: Vec<_> = names.iter().map(|name| Ok(self.path(name))).collect();
            let mut deleted = self.store.delete_stream(stream::iter(paths).boxed());
            while let Some(outcome) = self.within(SILENCE, async { Ok(deleted.next().await) }).await? {
                unless_missing(outcome)?;
            }
            Ok(())
        })?;
        // `object_store` does not flush a deletion. A snapshot must not return after a power cut without its packs.
        let Some(root) = &self.directory else { return Ok(()) };
        let mut directories: Vec<_> = names.iter().filter_map(|name| Some(name.split_once('/')?.0)).collect();
        directories.dedup();
        directories.into_iter().try_for_each(|directory| {
            file_outcome("flush", directory, fs::File::open(root.join(directory)).and_then(|open| open.sync_all()))
        })
    }

    fn delete_unfinished(&self, directory: &str, is_stale: &dyn Fn(&str, SystemTime) -> bool) -> Result<()> {
        let Some(root) = &self.directory else { return Ok(()) };
        let Ok(entries) = fs::read_dir(root.join(directory)) else { return Ok(()) };
        for entry in entries.flatten() {
            // `object_store` writes NAME as NAME#1, and then renames it.
            let staged = entry.file_name();
            if let Some((name, number)) = staged.to_str().and_then(|staged| staged.split_once('#'))
                && number.parse::<u32>().is_ok()
                && let Ok(modified) = entry.metadata().and_then(|metadata| metadata.modified())
                && is_stale(&format!("{directory}/{name}"), modified)
            {
                file_outcome("clean", directory, fs::remove_file(entry.path()))?;
            }
        }
        Ok(())
    }
}

fn file_outcome(action: &str, name: &str, outcome: io::Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(Error::Request(format!("cannot {action} {name}: {error}")))
        }
        _ => Ok(()),
    }
}

/// Whether a request could succeed later. `object_store` gives most answers one type, and their code only as text.
fn may_pass(error: &StoreError) -> bool {
    const FINAL_CODES: [&str; 5] = ["NoSuchBucket", "AccessDenied", "ExpiredToken", "InvalidToken", "NotImplemented"];
    let text = error.to_string();
    matches!(error, StoreError::Generic { .. }) && !FINAL_CODES.iter().any(|code| text.contains(&format!(">{code}<")))
}

/// The innermost cause of an error. Of a server's answer only the code is kept: the rest may echo the credentials.
fn explain(error: &StoreError, secrets: &[String]) -> String {
    let innermost = std::iter::successors(error.source(), |&cause| cause.source()).last();
    let text = innermost.map_or_else(|| error.to_string(), ToString::to_string);
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|(code, _)| code);
    let cause = match code {
        Some(code) => format!("the server answers {code}"),
        None => text.split(['<', '\n']).next().unwrap_or_default().trim_end_matches([' ', ':']).into(),
    };
    let cause = secrets.iter().fold(cause, |cause, secret| cause.replace(secret, "[secret]"));
    let remedy = match error {
        StoreError::PermissionDenied { .. } | StoreError::Unauthenticated { .. } => {
            "; check the credentials in the AWS_* variables"
        }
        _ => "",
    };
    format!("{}{remedy}", Escaped(cause.chars().take(200).collect::<String>().as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_server_echoes_of_the_credentials_is_not_shown() {
        let explained = |answer: &'static str| {
            let error = StoreError::PermissionDenied { path: "config".into(), source: answer.into() };
            explain(&error, &["hunter2".into()])
        };
        assert_eq!(
            explained("403: <Error><Code>SignatureDoesNotMatch</Code><CanonicalRequest>token:abc</CanonicalRequest>"),
            "the server answers SignatureDoesNotMatch; check the credentials in the AWS_* variables"
        );
        assert!(explained("403: hunter2 is \x1b wrong").starts_with("403: [secret] is \\x1b wrong;"));
    }
}
