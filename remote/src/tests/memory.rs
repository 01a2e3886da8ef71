//! Objects in memory.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use crate::objects::{Listed, Objects, Part};
use crate::{Error, Result, Store};

pub(crate) type Contents = BTreeMap<String, (Vec<u8>, SystemTime)>;
/// Runs before each request, with its verb and its object. An error fails the request.
type Hook = dyn Fn(&str, &str) -> Result<()> + Send + Sync;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) requests: u64,
    pub(crate) read_bytes: u64,
    pub(crate) written_bytes: u64,
}

/// A connection to some objects.
#[derive(Clone)]
pub(crate) struct Memory {
    contents: Arc<Mutex<Contents>>,
    traffic: Arc<Mutex<Traffic>>,
    hook: Arc<Hook>,
}

/// A hook that stops a push just before its snapshot would appear.
pub(crate) fn refuse_manifests(verb: &str, name: &str) -> Result<()> {
    if verb == "create" && name.starts_with("snapshots/") { Err(Error::Request("stopped".into())) } else { Ok(()) }
}

impl Memory {
    pub(crate) fn new() -> Self {
        Self { contents: Arc::default(), traffic: Arc::default(), hook: Arc::new(|_, _| Ok(())) }
    }

    pub(crate) fn store(&self) -> Store {
        Store::open_or_create(Arc::new(self.clone()), None).unwrap()
    }

    pub(crate) fn with_hook(&self, hook: impl Fn(&str, &str) -> Result<()> + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self { hook: Arc::new(hook), ..self.clone() })
    }

    /// The same store, through a connection that has a hook.
    pub(crate) fn hooked(&self, hook: impl Fn(&str, &str) -> Result<()> + Send + Sync + 'static) -> Store {
        Store { objects: self.with_hook(hook), ..self.store() }
    }

    /// Other objects that start as a copy of these.
    pub(crate) fn copy(&self) -> Self {
        Self { contents: Arc::new(Mutex::new(self.contents().clone())), ..Self::new() }
    }

    pub(crate) fn contents(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap()
    }

    pub(crate) fn names(&self, prefix: &str) -> Vec<String> {
        self.contents().keys().filter(|name| name.starts_with(prefix)).cloned().collect()
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.contents().values().map(|(bytes, _)| bytes.len() as u64).sum()
    }

    pub(crate) fn age_by(&self, days: u64) {
        self.contents().values_mut().for_each(|(_, time)| *time -= Duration::from_secs(days * 24 * 3600));
    }

    pub(crate) fn traffic_of<T>(&self, work: impl FnOnce() -> T) -> Traffic {
        *self.traffic.lock().unwrap() = Traffic::default();
        work();
        *self.traffic.lock().unwrap()
    }

    fn begin(&self, verb: &str, name: &str, written_bytes: usize) -> Result<MutexGuard<'_, Contents>> {
        (self.hook)(verb, name)?;
        let mut traffic = self.traffic.lock().unwrap();
        traffic.requests += 1;
        traffic.written_bytes += written_bytes as u64;
        drop(traffic);
        Ok(self.contents())
    }
}

impl Objects for Memory {
    fn read(&self, name: &str, range: Range<u64>) -> Result<Option<Part>> {
        let part = self.begin("read", name, 0)?.get(name).map(|(bytes, _)| {
            let [start, end] = [range.start, range.end].map(|at| bytes.len().min(at as usize));
            Part { bytes: bytes[start..end].to_vec(), object_bytes: bytes.len() as u64 }
        });
        self.traffic.lock().unwrap().read_bytes += part.as_ref().map_or(0, |part| part.bytes.len() as u64);
        Ok(part)
    }

    fn write(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        self.begin("write", name, bytes.len())?.insert(name.into(), (bytes, SystemTime::now()));
        Ok(())
    }

    fn create(&self, name: &str, bytes: Vec<u8>) -> Result<bool> {
        let mut contents = self.begin("create", name, bytes.len())?;
        let is_new = !contents.contains_key(name);
        contents.entry(name.into()).or_insert((bytes, SystemTime::now()));
        Ok(is_new)
    }

    fn list(&self, directory: &str) -> Result<Vec<Listed>> {
        let contents = self.begin("list", directory, 0)?;
        let inside = contents.iter().filter(|(name, _)| name.starts_with(&format!("{directory}/")));
        Ok(inside.map(|(name, it)| Listed { name: name.clone(), bytes: it.0.len() as u64, modified: it.1 }).collect())
    }

    fn delete(&self, names: &[String]) -> Result<()> {
        names.iter().try_for_each(|name| self.begin("delete", name, 0).map(|mut contents| drop(contents.remove(name))))
    }

    fn delete_unfinished(&self, _: &str, _: &dyn Fn(&str, SystemTime) -> bool) -> Result<()> {
        Ok(())
    }
}
