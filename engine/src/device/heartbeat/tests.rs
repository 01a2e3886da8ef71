//! The protocol, with hosts that share a device in memory and durations that are a fraction of the real ones.
//!
//! A busy machine can delay any host at any point, and the protocol must be safe then too. So a test that needs a
//! holder to stay alive gives it a lease that is far longer than the test.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use parking_lot::Mutex;

use super::*;
use crate::BLOCK_BYTES;
use crate::device::MemoryDevice;

const PATIENT: Timing = Timing {
    beat: Duration::from_millis(10),
    settle: Duration::from_millis(500),
    lease: Duration::from_secs(500),
    takeover: Duration::from_secs(600),
};
const HASTY: Timing = Timing { lease: Duration::from_millis(1500), takeover: Duration::from_secs(2), ..PATIENT };

/// One host's way to the storage, which a test can interfere with.
struct Attachment {
    storage: Arc<MemoryDevice>,
    /// While a test holds this, writes are stuck on their way.
    writing: Mutex<()>,
    has_tried_to_write: AtomicBool,
    fails_next_flush: AtomicBool,
    is_cached: AtomicBool,
}

impl Attachment {
    fn to(storage: &Arc<MemoryDevice>) -> Arc<Self> {
        let (writing, has_tried_to_write, fails_next_flush, is_cached) = Default::default();
        Arc::new(Self { storage: storage.clone(), writing, has_tried_to_write, fails_next_flush, is_cached })
    }
}

impl Device for Attachment {
    fn size_bytes(&self) -> u64 {
        self.storage.size_bytes()
    }

    fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        self.storage.read(requests)
    }

    fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()> {
        self.has_tried_to_write.store(true, SeqCst);
        drop(self.writing.lock());
        self.storage.write(requests)
    }

    fn flush(&self) -> io::Result<()> {
        if self.fails_next_flush.swap(false, SeqCst) { Err(io::Error::other("a write was lost")) } else { Ok(()) }
    }

    fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        self.storage.discard(offset, length_bytes)
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        self.storage.grow(size_bytes)
    }

    fn is_cached(&self) -> bool {
        self.is_cached.load(SeqCst)
    }

    fn backend(&self) -> String {
        "attachment".into()
    }
}

fn free_storage() -> Arc<MemoryDevice> {
    let storage = Arc::new(MemoryDevice::new(8 << 20));
    start(storage.clone(), PATIENT).unwrap().close().unwrap();
    storage
}

fn claim_quietly(device: Arc<dyn Device>, timing: Timing) -> Result<GuardedDevice, ImageError> {
    claim(device, timing, &|_, _| {})
}

fn write_data(device: &dyn Device, fill: u8) -> io::Result<()> {
    write_block(device, 300, &AlignedBuf::padded(&[fill]))
}

fn wait_until(condition: impl Fn() -> bool) {
    let deadline = now() + Duration::from_secs(300);
    while !condition() {
        assert!(now() < deadline, "it never happened");
        sleep(Duration::from_millis(2));
    }
}

#[test]
fn a_live_holder_is_named_to_writers_and_readers_until_it_closes() {
    let storage = free_storage();
    let holder = claim_quietly(storage.clone(), PATIENT).unwrap();
    let name = Some(Record::new_claim().unwrap().holder);
    let other = Attachment::to(&storage);
    assert!(matches!(claim_quietly(other.clone(), PATIENT), Err(ImageError::InUse(found)) if found == name));
    assert!(matches!(watch(other.clone(), PATIENT, &|_, _| {}), Err(ImageError::InUse(found)) if found == name));
    assert!(!other.has_tried_to_write.load(SeqCst));
    write_data(&holder, 1).unwrap();
    holder.close().unwrap();
    assert!(write_data(&holder, 2).is_err());
    claim_quietly(other, PATIENT).unwrap();
}

#[test]
fn one_of_several_racing_hosts_wins() {
    let (storage, barrier) = (free_storage(), Barrier::new(8));
    let race = || {
        barrier.wait();
        claim_quietly(storage.clone(), Timing { settle: Duration::from_secs(3), ..PATIENT })
    };
    let outcomes = thread::scope(|scope| [(); 8].map(|()| scope.spawn(race)).map(|host| host.join().unwrap()));
    assert_eq!(outcomes.iter().filter(|outcome| outcome.is_ok()).count(), 1);
    assert_eq!(outcomes.iter().filter(|outcome| matches!(outcome, Err(ImageError::InUse(_)))).count(), 7);
}

#[test]
fn a_dead_or_damaged_heartbeat_is_taken_over_only_after_the_full_wait() {
    let dead = Record::new_claim().unwrap();
    for (block, name) in [(dead.encode(), Some(dead.holder)), (AlignedBuf::zeroed(BLOCK_BYTES), None)] {
        let storage = free_storage();
        write_block(&*storage, HEARTBEAT_BLOCK, &block).unwrap();
        let (told, began) = (Mutex::new(Vec::new()), now());
        claim(storage, HASTY, &|holder, _| told.lock().push(holder.cloned())).unwrap();
        assert!(now() - began >= HASTY.takeover + HASTY.settle);
        assert!(told.lock().iter().all(|told| *told == name));
    }
}

#[test]
fn a_holder_that_wakes_after_a_takeover_changes_nothing() {
    let storage = free_storage();
    // Its heartbeat is asleep, as that of a stopped process is.
    let frozen = start(storage.clone(), Timing { beat: Duration::from_secs(600), ..HASTY }).unwrap();
    let successor = claim_quietly(storage.clone(), Timing { lease: PATIENT.lease, ..HASTY }).unwrap();
    write_data(&successor, 1).unwrap();
    assert!(write_data(&frozen, 2).unwrap_err().to_string().contains("stood still"));
    assert!(frozen.flush().is_err() && frozen.discard(300 << 12, 1 << 12).is_err() && frozen.grow(1 << 30).is_err());
    assert!(read_block(&frozen, 300).is_err());
    drop(frozen);
    assert_eq!(read_block(&successor, 300).unwrap()[0], 1);
    assert!(!Sighting::of(&*storage).unwrap().is_free());
}

#[test]
fn a_claim_that_arrives_late_never_shares_the_image_with_the_winner() {
    let storage = free_storage();
    let slow = Attachment::to(&storage);
    let stuck = slow.writing.lock();
    thread::scope(|scope| {
        let late = scope.spawn(|| claim_quietly(slow.clone(), HASTY));
        wait_until(|| slow.has_tried_to_write.load(SeqCst));
        // The winner does not look at the block again, so only the end of its lease can stop it.
        let winner = claim_quietly(storage.clone(), Timing { beat: Duration::from_secs(600), ..HASTY }).unwrap();
        drop(stuck);
        let _successor = late.join().unwrap().unwrap();
        assert!(write_data(&winner, 1).is_err());
    });
}

#[test]
fn a_holder_stops_when_its_heartbeat_is_overwritten() {
    let storage = free_storage();
    let holder = claim_quietly(storage.clone(), PATIENT).unwrap();
    wait_until(|| {
        storage.discard(0, 1 << 20).unwrap();
        write_data(&holder, 1).is_err()
    });
    assert!(write_data(&holder, 1).unwrap_err().to_string().contains("overwritten"));
}

#[test]
fn a_lost_write_that_the_heartbeat_is_told_of_fails_the_next_flush() {
    let host = Attachment::to(&free_storage());
    let holder = claim_quietly(host.clone(), PATIENT).unwrap();
    host.fails_next_flush.store(true, SeqCst);
    wait_until(|| !host.fails_next_flush.load(SeqCst));
    assert_eq!(holder.flush().unwrap_err().to_string(), "a write was lost");
}

#[test]
fn a_reader_writes_nothing_and_stops_when_a_host_claims_the_image() {
    let storage = free_storage();
    let host = Attachment::to(&storage);
    let reader = watch(host.clone(), PATIENT, &|_, _| {}).unwrap();
    read_block(&reader, 300).unwrap();
    assert!(write_data(&reader, 1).is_err());
    let _writer = claim_quietly(storage, PATIENT).unwrap();
    wait_until(|| read_block(&reader, 300).is_err());
    drop(reader);
    assert!(!host.has_tried_to_write.load(SeqCst));
}

#[test]
fn storage_that_is_cached_is_refused() {
    let host = Attachment::to(&free_storage());
    host.is_cached.store(true, SeqCst);
    assert!(matches!(start(host.clone(), PATIENT), Err(ImageError::CachedStorage)));
    assert!(matches!(claim_quietly(host, PATIENT), Err(ImageError::CachedStorage)));
}

#[test]
fn a_scattered_batch_is_written_whole() {
    let storage = free_storage();
    let holder = start(storage.clone(), PATIENT).unwrap();
    let mut numbers: Vec<u64> = (256..1500).filter(|number| number % 7 != 0).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut numbers);
    let blocks: Vec<_> = numbers.iter().map(|number| AlignedBuf::padded(&number.to_le_bytes())).collect();
    let requests = numbers.iter().zip(&blocks).map(|(number, block)| (number * BLOCK_BYTES as u64, &block[..]));
    holder.write(&requests.collect::<Vec<_>>()).unwrap();
    assert!(numbers.iter().all(|&number| read_block(&*storage, number).unwrap().starts_with(&number.to_le_bytes())));
}

#[test]
fn a_malformed_record_causes_no_panic_and_decodes_as_it_encodes() {
    let (mut rng, original) = (fastrand::Rng::with_seed(1), Record::new_claim().unwrap().encode());
    for _ in 0..20_000 {
        let mut block = original[..512].to_vec();
        (0..rng.usize(1..4)).for_each(|_| block[rng.usize(..48)] = rng.u8(..));
        let sum = crate::types::checksum(&block[..504]);
        block[504..].copy_from_slice(&sum.to_le_bytes());
        if let Some(record) = Record::decode(&block) {
            assert_eq!(Record::decode(&record.encode()), Some(record));
        }
    }
}
