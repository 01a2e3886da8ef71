//! Benchmarks of the stratafs engine and its peers. Each subcommand has a module, and prints Markdown.

mod fingerprints;
mod group_by;
mod measure;
mod memory;
mod paper;

use std::process::ExitCode;

use clap::Parser;

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

/// Benchmarks of the stratafs engine and its peers
#[derive(Parser)]
#[command(name = "stratafs-bench", version)]
enum Command {
    /// Compare the persistent adaptive radix tree with other in-memory maps
    Memory(memory::Options),
    /// Run the experiment of the stratified B-tree paper, with an ablation and single-version peers
    Paper(paper::Options),
    /// Compare the Compressed Buffer Tree with a hash map and with sorting
    GroupBy(group_by::Options),
    /// Compare the Write Buffer tree with fjall and the stratified B-tree
    Fingerprints(fingerprints::Options),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Memory(options) => memory::run(&options),
        Command::Paper(options) => paper::run(&options),
        Command::GroupBy(options) => group_by::run(&options),
        Command::Fingerprints(options) => fingerprints::run(&options),
    };
    if let Err(error) = outcome {
        eprintln!("stratafs-bench: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
