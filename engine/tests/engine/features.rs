//! Named features, as the program that enables one sees them, and as one that does not know them does.

use std::sync::Arc;

use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{Compatibility, Engine, Error, Feature, FormatOptions, Intent, OpenOptions, Result, Version};

const TRIE: Feature = Feature::new("trie", Compatibility::Incompatible);
const QUOTAS: Feature = Feature::new("quotas", Compatibility::ReadOnly);
const HINTS: Feature = Feature::new("hints", Compatibility::Compatible);
const ALL: &[Feature] = &[TRIE, QUOTAS, HINTS];

fn formatted(features: &[Feature]) -> Arc<MemoryDevice> {
    let (device, mut options) = (Arc::new(MemoryDevice::new(32 << 20)), FormatOptions::default());
    options.features = features.to_vec();
    Engine::format(device.clone(), &options).unwrap();
    device
}

fn open(device: &Arc<MemoryDevice>, features: &'static [Feature], read_only: bool) -> Result<Engine> {
    let mut options = OpenOptions::default();
    (options.features, options.read_only, options.background) = (features, read_only, false);
    Engine::open(device.clone(), &options)
}

/// The image as it is if the program is killed right after it has enabled `feature`, between two commits.
fn killed_after_enabling(feature: Feature) -> Arc<MemoryDevice> {
    let device = formatted(&[]);
    let engine = open(&device, ALL, false).unwrap();
    for key in [b"a", b"b"] {
        let mut transaction = engine.begin(Intent::Grow { bytes: 0 }).unwrap();
        transaction.put(Version::GLOBAL, key, b"value").unwrap();
        if key == b"b" {
            assert!(!engine.is_enabled(feature));
            engine.enable(feature).unwrap();
        }
        transaction.commit().unwrap();
        engine.sync().unwrap();
    }
    Arc::new(MemoryDevice::clone(&device))
}

fn assert_refused(opened: Result<Engine>, name: &str) {
    assert!(matches!(opened, Err(Error::Unrecognized(why)) if why.ends_with(name)));
}

#[test]
fn a_feature_survives_a_crash_and_so_do_the_commits_around_it() {
    for &feature in ALL {
        let engine = open(&killed_after_enabling(feature), ALL, false).unwrap();
        assert!(ALL.iter().all(|&other| engine.is_enabled(other) == (other == feature)));
        let view = engine.view(Version::GLOBAL).unwrap();
        assert!(view.get(b"a").unwrap().is_some() && view.get(b"b").unwrap().is_some());
    }
}

#[test]
fn a_program_that_does_not_know_a_feature_is_limited_by_its_compatibility() {
    assert_refused(open(&killed_after_enabling(TRIE), &[QUOTAS], true), "trie");

    let device = killed_after_enabling(QUOTAS);
    assert_refused(open(&device, &[TRIE], false), "quotas");
    open(&device, &[], true).unwrap();

    let device = killed_after_enabling(HINTS);
    open(&device, &[], false).unwrap().close().unwrap();
    assert!(open(&device, ALL, true).unwrap().is_enabled(HINTS));
}

#[test]
fn knowing_a_feature_does_not_enable_it_and_enabling_it_again_writes_nothing() {
    let device = formatted(&[]);
    open(&device, ALL, false).unwrap().close().unwrap();
    open(&device, &[], false).unwrap().close().unwrap();

    let engine = open(&device, ALL, false).unwrap();
    engine.enable(TRIE).unwrap();
    let writes = engine.stats().io.writes;
    engine.enable(TRIE).unwrap();
    assert_eq!(engine.stats().io.writes, writes);
}

#[test]
fn a_feature_that_is_undeclared_or_too_long_or_on_a_read_only_image_is_not_enabled() {
    const LONG: Feature = match str::from_utf8(&[b'x'; 4000]) {
        Ok(name) => Feature::new(name, Compatibility::Incompatible),
        Err(_) => unreachable!(),
    };
    let device = formatted(&[]);
    assert!(matches!(open(&device, ALL, true).unwrap().enable(TRIE), Err(Error::ReadOnly)));
    let engine = open(&device, &[LONG], false).unwrap();
    assert!(matches!(engine.enable(TRIE), Err(Error::Invalid(_))));
    assert!(matches!(engine.enable(LONG), Err(Error::Invalid(_))));
    engine.close().unwrap();
    open(&device, &[], false).unwrap();
}

#[test]
fn an_image_can_be_formatted_with_a_feature() {
    let device = formatted(&[TRIE]);
    assert_refused(open(&device, &[], true), "trie");
    assert!(open(&device, ALL, false).unwrap().is_enabled(TRIE));
}
