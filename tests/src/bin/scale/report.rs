//! The tables that compare a subject's small and large case.

use stratafs_report::{Table, figure, times, try_alternate};

use crate::Result;

/// For each figure that `trial` gives, its median in the small and in the large case.
pub(crate) fn alternate<C, const N: usize>(
    cases: &mut [C; 2],
    rounds: u64,
    mut trial: impl FnMut(&mut C) -> Result<[f64; N]>,
) -> Result<[[f64; 2]; N]> {
    try_alternate(cases, rounds as usize, |case, _| trial(case))
}

pub(crate) struct Comparison {
    title: String,
    table: Table,
}

impl Comparison {
    pub(crate) fn new(title: &str, [small, large]: [String; 2]) -> Self {
        Self { title: title.into(), table: Table::new(["median", &small, &large, "ratio"]) }
    }

    pub(crate) fn row(&mut self, measure: &str, [small, large]: [f64; 2]) {
        let ratio = if small > 0.0 { times(large / small) } else { String::new() };
        self.table.row([measure.into(), figure(small), figure(large), ratio]);
    }

    pub(crate) fn print(self) {
        print_table(&self.title, &self.table);
    }
}

pub(crate) fn print_table(title: &str, table: &Table) {
    print!("\n### {title}\n\n{table}");
}

/// A whole number, with thousands separators.
pub(crate) fn count(number: u64) -> String {
    if number < 100 { number.to_string() } else { figure(number as f64) }
}
