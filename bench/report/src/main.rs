//! Reads a JSON list of tables and charts from standard input. Prints the tables, and writes each chart to its file.
//!
//! ```json
//! [{"table": {"heading": ["workload", "rate"], "rows": [[["du"], [81102.4, " ±16%"]]]}},
//!  {"ratios": {"file": "a.svg", "title": "T", "series": ["ours"], "groups": [{"label": "du", "ratios": [1.75]}]}}]
//! ```
//!
//! A cell is a list of words and numbers. The numbers are formatted, and the parts are joined.

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{fs, io};

use serde::Deserialize;
use stratafs_report::{RatioChart, Table, figure};

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Item {
    Table {
        heading: Vec<String>,
        rows: Vec<Vec<Vec<Part>>>,
    },
    Ratios {
        file: PathBuf,
        #[serde(flatten)]
        chart: RatioChart,
    },
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Part {
    Words(String),
    Number(f64),
}

fn join(cell: Vec<Part>) -> String {
    let text = |part| match part {
        Part::Words(words) => words,
        Part::Number(number) => figure(number),
    };
    cell.into_iter().map(text).collect()
}

fn run() -> Result<(), Box<dyn Error>> {
    let mut tables = Vec::new();
    for item in serde_json::from_reader::<_, Vec<Item>>(io::stdin().lock())? {
        match item {
            Item::Table { heading, rows } => {
                let mut table = Table::new(heading);
                rows.into_iter().for_each(|row| table.row(row.into_iter().map(join)));
                tables.push(table.to_string());
            }
            Item::Ratios { file, chart } => {
                fs::write(&file, chart.to_string()).map_err(|error| format!("{}: {error}", file.display()))?;
            }
        }
    }
    print!("{}", tables.join("\n"));
    Ok(())
}

fn main() -> ExitCode {
    run().map_or_else(
        |error| {
            eprintln!("stratafs-report: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
