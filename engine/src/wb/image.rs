//! A WB tree kept in an image, where it gets checksums and survives crashes like any other data.
//!
//! The tree has a version to itself. Each of its files is an object there, with a key that holds its length, and one
//! more key names the file that holds the manifest. A file that the saved manifest may need is removed only after the
//! next has replaced it, so a crash leaves the last saved tree and some garbage, which the next save removes.

use super::{FileId, Shape, Storage, WbTree};
use crate::codec::{Decoder, Encode};
use crate::{Engine, Intent, Object, Result, Touch, Version};

const FILE_PREFIX: u8 = b'f';
const MANIFEST_KEY: &[u8] = b"m";
const TRANSACTION_BYTES: usize = 4 << 20;
const MAX_MANIFEST_BYTES: usize = 1 << 30;

/// Files as objects of one version.
pub struct ImageStorage<'a> {
    engine: &'a Engine,
    version: Version,
    next: FileId,
    /// No saved manifest refers to this file or a later one.
    first_unsaved: FileId,
}

fn file_key(file: FileId) -> Vec<u8> {
    let mut key = vec![FILE_PREFIX];
    key.put_ordered(file.0);
    key
}

impl ImageStorage<'_> {
    /// Every file in the version, in order, with its length.
    fn list(&self) -> Result<Vec<(FileId, u64)>> {
        let view = self.engine.view(self.version)?;
        let mut cursor = view.prefix(&[FILE_PREFIX]);
        let mut files = Vec::new();
        while let Some((key, value)) = cursor.next()? {
            let mut key = Decoder::new(&key[1..], "WB tree file");
            let file = key.ordered()?;
            key.require(file < 1 << 62)?;
            files.push((FileId(file), Decoder::new(value, "WB tree file").varint()?));
        }
        Ok(files)
    }

    fn manifest(&self, files: &[(FileId, u64)]) -> Result<Option<Vec<u8>>> {
        let Some(value) = self.engine.view(self.version)?.get(MANIFEST_KEY)? else { return Ok(None) };
        let mut decoder = Decoder::new(&value, "WB tree manifest");
        let file = FileId(decoder.varint()?);
        let length = files.iter().find(|listed| listed.0 == file).map(|listed| listed.1 as usize);
        let mut manifest = vec![0; length.filter(|&bytes| bytes <= MAX_MANIFEST_BYTES).ok_or(decoder.malformed())?];
        self.read(file, 0, &mut manifest).map(|()| Some(manifest))
    }

    fn delete(&self, file: FileId, length_bytes: u64) -> Result<()> {
        let mut transaction = self.engine.begin(Intent::Shrink)?;
        transaction.punch(self.version, Object(file.0), 0..length_bytes.next_multiple_of(crate::BLOCK_BYTES as u64))?;
        transaction.touch(self.version, Object(file.0), Touch::Removed);
        transaction.delete(self.version, &file_key(file))?;
        transaction.commit()
    }
}

impl Storage for ImageStorage<'_> {
    fn create(&mut self, bytes: &[u8]) -> Result<FileId> {
        let (file, object) = (self.next, Object(self.next.0));
        self.next.0 += 1;
        for (index, piece) in bytes.chunks(TRANSACTION_BYTES).enumerate() {
            let mut transaction = self.engine.begin(Intent::Grow { bytes: piece.len() as u64 })?;
            if index == 0 {
                let mut length = Vec::new();
                length.put_varint(bytes.len() as u64);
                transaction.put(self.version, &file_key(file), &length)?;
                transaction.touch(self.version, object, Touch::Created);
            }
            transaction.write(self.version, object, (index * TRANSACTION_BYTES) as u64, piece)?;
            transaction.commit()?;
        }
        Ok(file)
    }

    fn read(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<()> {
        buffer.copy_from_slice(&self.engine.view(self.version)?.read(Object(file.0), offset, buffer.len())?);
        Ok(())
    }

    fn remove(&mut self, file: FileId, length_bytes: u64) -> Result<()> {
        if file >= self.first_unsaved { self.delete(file, length_bytes) } else { Ok(()) }
    }
}

impl<'a, const V: usize> WbTree<ImageStorage<'a>, V> {
    /// The tree last committed to `version`, or an empty one if none was.
    pub fn load(engine: &'a Engine, version: Version, shape: Shape) -> Result<Self> {
        let mut storage = ImageStorage { engine, version, next: FileId(1), first_unsaved: FileId(1) };
        let files = storage.list()?;
        storage.next = FileId(files.last().map_or(1, |last| last.0.0 + 1));
        storage.first_unsaved = storage.next;
        match storage.manifest(&files)? {
            Some(manifest) => Self::open(storage, shape, &manifest),
            None => Ok(Self::new(storage, shape)),
        }
    }

    /// Makes the tree as it is now the one that [`load`](Self::load) finds.
    pub fn commit(&mut self) -> Result<()> {
        let manifest = self.save()?;
        let live = self.files();
        let storage = self.storage();
        let manifest = storage.create(&manifest)?;
        storage.first_unsaved = storage.next;
        let mut value = Vec::new();
        value.put_varint(manifest.0);
        let mut transaction = storage.engine.begin(Intent::Shrink)?;
        transaction.put(storage.version, MANIFEST_KEY, &value)?;
        transaction.commit()?;
        let is_garbage = |file: &FileId| *file != manifest && live.binary_search(file).is_err();
        let mut garbage = storage.list()?.into_iter().filter(|(file, _)| is_garbage(file));
        garbage.try_for_each(|(file, length_bytes)| storage.delete(file, length_bytes))
    }
}
