//! Runs the model test, the crash simulator or the fuzzer for as long as asked, on all cores, or replays one seed.

use std::num::NonZero;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use clap::{Parser, ValueEnum};
use stratafs_engine::IndexKind;
use stratafs_tests::sim::{Checked, Script, catching, check_model, crash, fuzz};

#[derive(Clone, Copy, ValueEnum)]
enum Test {
    /// Random operations against the reference model. Counts operations.
    Model,
    /// Power cuts. Counts crash states.
    Crash,
    /// Malformed images whose checksums are right. Counts images.
    Fuzz,
}

/// Drives stratafs on a simulated device from seeds, and stops at the first fault
#[derive(Parser)]
struct Arguments {
    test: Test,
    /// How much to check, over both indexes
    #[arg(long, default_value_t = 10_000)]
    count: u64,
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Only this index: stratified or cow
    #[arg(long, value_parser = parse_index)]
    index: Option<IndexKind>,
    /// Encrypt the image; not for fuzz
    #[arg(long)]
    encrypt: bool,
    /// How many threads [default: one for each core]
    #[arg(long)]
    threads: Option<NonZero<usize>>,
    /// Run only the first seed, and print its operations
    #[arg(long, requires = "index")]
    replay: bool,
    /// Before replaying, leave out the operations that the fault does not need
    #[arg(long, requires = "replay")]
    minimise: bool,
    /// Go on after a fault
    #[arg(long)]
    keep_going: bool,
}

fn parse_index(name: &str) -> Result<IndexKind, &'static str> {
    IndexKind::ALL.iter().copied().find(|index| index.to_string() == name).ok_or("no such index")
}

impl Arguments {
    fn script(&self, index: IndexKind, seed: u64) -> Script {
        let mut script = match self.test {
            Test::Model => Script::for_model(index, seed),
            Test::Crash => crash::script(index, seed),
            Test::Fuzz => fuzz::script(index, seed),
        };
        script.setup.encrypted = self.encrypt;
        script
    }
}

impl Test {
    fn check(self, script: &Script) -> Checked<u64> {
        catching(|| match self {
            Self::Model => check_model(script).map(|()| script.op_seeds.len() as u64),
            Self::Crash => crash::check(script),
            Self::Fuzz => fuzz::check(script).map(|tally| tally.images),
        })
    }

    fn unit(self) -> &'static str {
        match self {
            Self::Model => "operations",
            Self::Crash => "crash states",
            Self::Fuzz => "malformed images",
        }
    }
}

fn replay(arguments: &Arguments, index: IndexKind) -> bool {
    let test = arguments.test;
    let mut script = arguments.script(index, arguments.seed);
    if arguments.minimise && test.check(&script).is_err() {
        script = script.minimise(|script| test.check(script).map(drop));
    }
    println!("{:?}", script.setup);
    script.trace = true;
    test.check(&script).inspect_err(|failure| eprintln!("{failure:?}")).is_ok()
}

fn search(arguments: &Arguments) -> bool {
    let indexes = arguments.index.map_or(IndexKind::ALL.to_vec(), |index| vec![index]);
    let (runs, checked, failed) = (AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
    let (start, test) = (Instant::now(), arguments.test);
    let work = || {
        while checked.load(Relaxed) < arguments.count && (arguments.keep_going || !failed.load(Relaxed)) {
            let run = runs.fetch_add(1, Relaxed);
            let (index, seed) = (indexes[run as usize % indexes.len()], arguments.seed + run / indexes.len() as u64);
            let script = arguments.script(index, seed);
            let count = test.check(&script).unwrap_or_else(|failure| {
                let encrypt = if arguments.encrypt { " --encrypt" } else { "" };
                eprintln!("{failure:?}\nto see it again: --replay --index {index} --seed {seed}{encrypt}\n");
                failed.store(true, Relaxed);
                script.op_seeds.len() as u64
            });
            let before = checked.fetch_add(count, Relaxed);
            if before / 100_000 != (before + count) / 100_000 {
                println!("{} {} after {:.0?}", before + count, test.unit(), start.elapsed());
            }
        }
    };
    let threads = arguments.threads.or(thread::available_parallelism().ok()).map_or(1, NonZero::get);
    thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let (runs, checked, passed) = (runs.into_inner(), checked.into_inner(), !failed.into_inner());
    if passed {
        println!("no fault in {checked} {} of {runs} runs, in {:.1?}", test.unit(), start.elapsed());
    }
    passed
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    if arguments.encrypt && matches!(arguments.test, Test::Fuzz) {
        eprintln!("the fuzzer edits the stored bytes, so it needs a plain image");
        return ExitCode::from(2);
    }
    let passed = match arguments.index {
        Some(index) if arguments.replay => replay(&arguments, index),
        _ => search(&arguments),
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
