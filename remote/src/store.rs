//! An open store: its key, and the small objects that say what it holds.

use std::sync::Arc;
use std::time::SystemTime;

use stratafs_engine::codec::Decoder;

use crate::error::{Decoded, Fault, catch_damage, decode};
use crate::manifest::{Lease, Manifest};
use crate::objects::{Listed, Objects};
use crate::pack::{PACKS, PackId, PushId};
use crate::seal::{SALT_BYTES, Salt, StoreKey, random};
use crate::{Error, Result, threads};

const CONFIG: &str = "config";
/// Every push writes a new random value here when it starts. `prune` explains why.
const EPOCH: &str = "epoch";
pub(crate) const SNAPSHOTS: &str = "snapshots";
pub(crate) const LEASES: &str = "leases";

const MAGIC: &[u8; 8] = b"STRATREM";
const LAYOUT_VERSION: u32 = 1;
/// The magic number, the version, whether the store is encrypted, and its salt.
const HEADER_BYTES: usize = MAGIC.len() + 4 + 1 + SALT_BYTES;
/// No object but a pack is longer.
const SMALL_OBJECT_BYTES: u64 = 16 << 10;

/// A place in an object store that holds snapshots.
pub struct Store {
    pub(crate) objects: Arc<dyn Objects>,
    pub(crate) key: StoreKey,
}

fn read_small(objects: &dyn Objects, name: &str) -> Result<Option<Vec<u8>>> {
    Ok(objects.read(name, 0..SMALL_OBJECT_BYTES)?.map(|part| part.bytes))
}

pub(crate) fn lease_object(push: PushId) -> String {
    format!("{LEASES}/{push}")
}

impl Store {
    /// Opens a store that exists. `secret` is its key, if it is encrypted.
    pub fn open(objects: Arc<dyn Objects>, secret: Option<&[u8]>) -> Result<Self> {
        let config = match read_small(&*objects, CONFIG)? {
            Some(config) => config,
            None if objects.list(SNAPSHOTS)?.iter().all(|listed| !is_manifest(listed)) => return Err(Error::NoStore),
            // Another machine may have made the store since the first look.
            None => read_small(&*objects, CONFIG)?.ok_or_else(|| Fault::Missing.of(CONFIG))?,
        };
        let (header, sealed) = config.split_at_checked(HEADER_BYTES).ok_or_else(|| Fault::Cut.of(CONFIG))?;
        let fields = decode(header, |input| Ok((input.array()?, input.u32()?, input.u8()?, input.array()?)))?;
        let salt: Salt = match (fields, secret) {
            ((magic, ..), _) if magic != *MAGIC => return Err(Fault::Altered.of(CONFIG)),
            ((_, version, ..), _) if version > LAYOUT_VERSION => return Err(Error::NewerLayout(version)),
            ((_, _, 1, _), None) => return Err(Error::KeyNeeded),
            ((_, _, 0, _), Some(_)) => return Err(Error::NotEncrypted),
            ((.., salt), _) => salt,
        };
        let key = StoreKey::derive(secret, &salt)?;
        match key.open_whole(CONFIG, sealed) {
            Some(copy) if copy == header => Ok(Self { objects, key }),
            _ if secret.is_some() => Err(Error::WrongKey),
            _ => Err(Fault::Altered.of(CONFIG)),
        }
    }

    /// Opens a store, after making it if there is none. A new one is encrypted if there is a `secret`.
    pub fn open_or_create(objects: Arc<dyn Objects>, secret: Option<&[u8]>) -> Result<Self> {
        match Self::open(objects.clone(), secret) {
            Err(Error::NoStore) => {}
            opened => return opened,
        }
        // A server that ignores the condition would let two machines make the store, or take one name, at once.
        objects.create(EPOCH, random::<16>()?.into())?;
        if objects.create(EPOCH, random::<16>()?.into())? {
            objects.delete(&[EPOCH.into()])?;
            return Err(Error::Setup(
                "the server ignores conditional writes (If-None-Match), which a store needs".into(),
            ));
        }
        let salt = random()?;
        let key = StoreKey::derive(secret, &salt)?;
        let header = [&MAGIC[..], &LAYOUT_VERSION.to_le_bytes(), &[secret.is_some().into()], &salt].concat();
        if objects.create(CONFIG, [&header[..], &key.seal_whole(CONFIG, &header)?].concat())? {
            return Ok(Self { objects, key });
        }
        Self::open(objects, secret)
    }

    fn read_record<T>(&self, object: &str, take: fn(&mut Decoder<'_>) -> Decoded<T>) -> Result<Option<T>> {
        let Some(sealed) = read_small(&*self.objects, object)? else { return Ok(None) };
        let bytes = self.key.open_whole(object, &sealed).ok_or_else(|| Fault::Altered.of(object))?;
        decode(&bytes, take).map(Some)
    }

    /// Returns false if the object exists.
    pub(crate) fn create_record(&self, object: &str, bytes: &[u8]) -> Result<bool> {
        self.objects.create(object, self.key.seal_whole(object, bytes)?)
    }

    pub(crate) fn manifest_object(&self, name: &[u8]) -> String {
        format!("{SNAPSHOTS}/{}", self.key.disguise(name))
    }

    pub(crate) fn manifest(&self, name: &[u8]) -> Result<Option<Manifest>> {
        self.read_record(&self.manifest_object(name), Manifest::decode)
    }

    /// Whether the snapshot has not been deleted since its manifest was read.
    pub(crate) fn still_has(&self, manifest: &Manifest) -> Result<bool> {
        Ok(self.manifest(&manifest.name)?.is_some_and(|stored| stored.push == manifest.push))
    }

    pub(crate) fn list_manifests(&self) -> Result<Vec<Listed>> {
        Ok(self.objects.list(SNAPSHOTS)?.into_iter().filter(is_manifest).collect())
    }

    /// Those of the listed manifests that still exist. An inner error is the damage of one.
    pub(crate) fn read_manifests(&self, listed: &[Listed]) -> Result<Vec<Result<Manifest>>> {
        let read = |listed: &Listed| catch_damage(self.read_record(&listed.name, Manifest::decode));
        Ok(threads::map(listed, threads::REQUESTS, read)?.into_iter().filter_map(Result::transpose).collect())
    }

    pub(crate) fn lease(&self, push: PushId) -> Result<Option<Lease>> {
        self.read_record(&lease_object(push), Lease::decode)
    }

    pub(crate) fn list_leases(&self) -> Result<Vec<(PushId, Listed)>> {
        let parse = |listed: Listed| Some((PushId::parse(listed.name.split_once('/')?.1)?, listed));
        Ok(self.objects.list(LEASES)?.into_iter().filter_map(parse).collect())
    }

    /// The leases that can be read. A push whose lease is damaged cannot finish, so that lease protects nothing.
    pub(crate) fn leases(&self) -> Result<Vec<(PushId, Lease)>> {
        let read =
            |&(push, _): &(PushId, Listed)| Ok(catch_damage(self.lease(push))?.ok().flatten().map(|it| (push, it)));
        Ok(threads::map(&self.list_leases()?, threads::REQUESTS, read)?.into_iter().flatten().collect())
    }

    /// Gives up every unfinished push of these names. Returns those that there were.
    ///
    /// Half-written packs of theirs go too, unless they were written to after `started`.
    pub(crate) fn cancel_pushes(&self, names: &[&[u8]], started: SystemTime) -> Result<Vec<PushId>> {
        let named = self.leases()?.into_iter().filter(|(_, lease)| names.contains(&&lease.name[..]));
        let pushes: Vec<_> = named.map(|(push, _)| push).collect();
        self.objects.delete(&pushes.iter().copied().map(lease_object).collect::<Vec<_>>())?;
        let is_theirs = |name: &str| PackId::parse(name).is_some_and(|pack| pushes.contains(&pack.push));
        self.objects.delete_unfinished(PACKS, &|name, modified| modified < started && is_theirs(name))?;
        Ok(pushes)
    }

    pub(crate) fn epoch(&self) -> Result<Option<Vec<u8>>> {
        read_small(&*self.objects, EPOCH)
    }

    pub(crate) fn start_epoch(&self) -> Result<()> {
        self.objects.write(EPOCH, random::<16>()?.into())
    }
}

/// Other programs leave files in directories, such as `.DS_Store`.
fn is_manifest(listed: &Listed) -> bool {
    let name = listed.name.split_once('/').map_or("", |(_, name)| name);
    name.len() == 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}
