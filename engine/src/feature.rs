//! Named features: how the format grows without a new format version.
//!
//! The superblock lists the features that an image uses. Code that stores something which an earlier release would not
//! understand first adds its feature to that list, so the earlier release refuses the image instead of misreading it.

use crate::codec::{Decoder, Encode};
use crate::{Error, Result};

/// The features that the engine itself implements, which it knows however it is opened.
const BUILT_IN: &[Feature] = &[];

/// The features of a header, which the device layer puts around the superblock. They are not built in: the engine sees
/// them only if it is given the bare device, and must refuse that.
pub(crate) const ENCRYPTED: Feature = Feature::new("encrypted", Compatibility::Incompatible);
pub(crate) const SHARED: Feature = Feature::new("shared", Compatibility::Incompatible);

/// What a program that does not know a [`Feature`] may do with an image that uses it.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum Compatibility {
    /// Nothing: the image does not open.
    Incompatible,
    /// Anything.
    Compatible,
    /// Open it for reading only.
    ReadOnly,
}

/// An extension of the format, which an image names in its superblock from the time when it is first used.
///
/// A program lists those that it understands in [`OpenOptions::features`](crate::OpenOptions::features), and calls
/// [`Engine::enable`](crate::Engine::enable) before it stores anything that depends on one.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct Feature {
    name: &'static str,
    compatibility: Compatibility,
}

impl Feature {
    /// A feature. Its name is stored in images and shown in errors, so it must never change.
    pub const fn new(name: &'static str, compatibility: Compatibility) -> Self {
        Self { name, compatibility }
    }

    /// Its name.
    pub const fn name(self) -> &'static str {
        self.name
    }

    /// What a program that does not know it may do.
    pub const fn compatibility(self) -> Compatibility {
        self.compatibility
    }

    /// Whether the engine implements it, or the caller has declared it.
    pub(crate) fn is_known(self, declared: &[Self]) -> bool {
        BUILT_IN.contains(&self) || declared.contains(&self)
    }
}

/// The features that one image uses, known to this program or not.
#[derive(Clone, Debug, Default)]
pub(crate) struct FeatureSet {
    /// A list of names for each kind of [`Compatibility`], in the order of its variants, as in the superblock.
    names: [Vec<Vec<u8>>; 3],
    /// The fields that features keep after the lists, without trailing zeros. They are written back unchanged.
    fields: Vec<u8>,
}

impl FeatureSet {
    pub(crate) fn contains(&self, feature: Feature) -> bool {
        self.names[feature.compatibility as usize].iter().any(|name| name == feature.name.as_bytes())
    }

    pub(crate) fn insert(&mut self, feature: Feature) -> Result<()> {
        if self.contains(feature) {
            return Ok(());
        }
        let names = &mut self.names[feature.compatibility as usize];
        if names.len() == usize::from(u8::MAX) {
            return Err(no_room_for(feature));
        }
        names.push(feature.name.into());
        Ok(())
    }

    /// Fails, naming them, if the image uses features of this kind that are neither built in nor `declared`.
    pub(crate) fn require_known(&self, kind: Compatibility, declared: &[Feature]) -> Result<()> {
        let known = || BUILT_IN.iter().chain(declared).filter(|feature| feature.compatibility == kind);
        let is_unknown = |name: &&[u8]| !known().any(|feature| feature.name.as_bytes() == *name);
        let unknown: Vec<_> = self.names[kind as usize].iter().map(Vec::as_slice).filter(is_unknown).collect();
        if unknown.is_empty() {
            return Ok(());
        }
        let purpose = if kind == Compatibility::ReadOnly { " for writing; mount it with -o ro" } else { "" };
        let names = unknown.join(&b", "[..]).escape_ascii().to_string();
        if unknown.iter().all(|name| [ENCRYPTED, SHARED].iter().any(|feature| feature.name.as_bytes() == *name)) {
            return Err(Error::Unrecognized(format!("the image is {names}: open it with device::ProbedImage")));
        }
        Err(Error::Unrecognized(format!("the image uses features that need a newer stratafs{purpose}: {names}")))
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        for names in &self.names {
            out.put_u8(names.len() as u8);
            names.iter().for_each(|name| out.put_bytes(name));
        }
        out.extend_from_slice(&self.fields);
    }

    /// Decodes the rest of a superblock.
    pub(crate) fn decode(decoder: &mut Decoder<'_>) -> Result<Self> {
        let mut names = || (0..decoder.u8()?).map(|_| decoder.bytes().map(<[u8]>::to_vec)).collect::<Result<_>>();
        let mut set = Self { names: [names()?, Vec::new(), Vec::new()], fields: Vec::new() };
        // An incompatible feature may give another layout to all that follows it.
        let mut rest = || Ok([names()?, names()?]);
        [set.names[1], set.names[2]] =
            rest().or_else(|error: Error| set.require_known(Compatibility::Incompatible, &[]).and(Err(error)))?;
        let fields = decoder.rest();
        set.fields = fields[..fields.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)].to_vec();
        Ok(set)
    }
}

pub(crate) fn no_room_for(feature: Feature) -> Error {
    Error::Invalid(format!("the superblock has no room for the feature {}", feature.name))
}
