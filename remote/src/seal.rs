//! Sealing: encryption and authentication in a store that has a key, and checksums in one that has none.
//!
//! Each object has a key of its own, which comes from the store's key, the object's name and a random salt. Its parts
//! are numbered, and the number is the nonce. So a part opens only in its own place, in its own object, in its own
//! store, and no nonce is used twice with one key. A checksum covers the same facts.

use argon2::{Algorithm, Argon2, Params, Version};
use ring::rand::{SecureRandom, SystemRandom};
use ring::{aead, hkdf, hmac};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use crate::{Error, Result};

pub(crate) const SALT_BYTES: usize = 16;
/// What sealing adds to a part.
pub(crate) const TAG_BYTES: usize = 16;
/// The second of the settings that RFC 9106 recommends. They are part of the layout.
const ARGON2_MEMORY_KIB: u32 = 64 << 10;
const ARGON2_PASSES: u32 = 3;
const ARGON2_LANES: u32 = 4;

pub(crate) type Salt = [u8; SALT_BYTES];

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map_err(|_| Error::Setup("the system gives no random numbers".into()))?;
    Ok(bytes)
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(crate) struct StoreKey {
    /// In a store that is not encrypted this comes from the salt alone, and is no secret.
    root: hkdf::Prk,
    encrypts: bool,
}

impl StoreKey {
    pub(crate) fn derive(secret: Option<&[u8]>, salt: &Salt) -> Result<Self> {
        let mut stretched = [0; 32];
        if let Some(secret) = secret {
            Params::new(ARGON2_MEMORY_KIB, ARGON2_PASSES, ARGON2_LANES, None)
                .map(|params| Argon2::new(Algorithm::Argon2id, Version::V0x13, params))
                .and_then(|argon2| argon2.hash_password_into(secret, salt, &mut stretched))
                .map_err(|error| Error::Setup(format!("the key cannot be used: {error}")))?;
        }
        Ok(Self { root: hkdf::Salt::new(hkdf::HKDF_SHA256, salt).extract(&stretched), encrypts: secret.is_some() })
    }

    fn expand(&self, info: &[&[u8]]) -> [u8; 32] {
        let mut key = [0; 32];
        let expanded = self.root.expand(info, hmac::HMAC_SHA256).and_then(|material| material.fill(&mut key));
        expanded.expect("HKDF gives up to 255 times as much");
        key
    }

    /// Stands for a snapshot's name in the name of an object.
    pub(crate) fn disguise(&self, name: &[u8]) -> String {
        hex(&self.expand(&[b"name", name])[..16])
    }

    pub(crate) fn seal_for(&self, object: &str, salt: &Salt) -> Seal {
        let key = self.expand(&[b"object", salt, object.as_bytes()]);
        if !self.encrypts {
            return Seal::Checksum(xxh3_64(&key));
        }
        let key = aead::UnboundKey::new(&aead::CHACHA20_POLY1305, &key).expect("the key has 32 bytes");
        Seal::Cipher(Box::new(aead::LessSafeKey::new(key)))
    }

    /// An object of one part: a new salt, and the sealed bytes.
    pub(crate) fn seal_whole(&self, object: &str, bytes: &[u8]) -> Result<Vec<u8>> {
        let salt = random()?;
        let mut sealed = salt.to_vec();
        self.seal_for(object, &salt).append(0, bytes, &mut sealed);
        Ok(sealed)
    }

    pub(crate) fn open_whole(&self, object: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let (salt, part) = sealed.split_first_chunk()?;
        self.seal_for(object, salt).open(0, part)
    }
}

/// Seals and opens the parts of one object.
pub(crate) enum Seal {
    Checksum(u64),
    Cipher(Box<aead::LessSafeKey>),
}

fn nonce(part: u32) -> aead::Nonce {
    let mut nonce = [0; aead::NONCE_LEN];
    nonce[..4].copy_from_slice(&part.to_le_bytes());
    aead::Nonce::assume_unique_for_key(nonce)
}

fn checksum(seed: u64, part: u32, bytes: &[u8]) -> [u8; TAG_BYTES] {
    xxh3_128_with_seed(bytes, seed.wrapping_add(part.into())).to_le_bytes()
}

impl Seal {
    /// Appends a sealed part to `out`. The caller seals each number once.
    pub(crate) fn append(&self, part: u32, bytes: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(bytes);
        match self {
            Self::Checksum(seed) => out.extend(checksum(*seed, part, bytes)),
            Self::Cipher(key) => {
                let tag = key.seal_in_place_separate_tag(nonce(part), aead::Aad::empty(), &mut out[start..]);
                out.extend_from_slice(tag.expect("a part is far shorter than the cipher's limit").as_ref());
            }
        }
    }

    pub(crate) fn open(&self, part: u32, sealed: &[u8]) -> Option<Vec<u8>> {
        let (bytes, tag) = sealed.split_last_chunk::<TAG_BYTES>()?;
        match self {
            Self::Checksum(seed) => (checksum(*seed, part, bytes) == *tag).then(|| bytes.to_vec()),
            Self::Cipher(key) => {
                let mut opened = sealed.to_vec();
                key.open_in_place(nonce(part), aead::Aad::empty(), &mut opened).ok()?;
                opened.truncate(bytes.len());
                Some(opened)
            }
        }
    }
}
