//! The small and the large case of a subject, measured in turns.

use crate::Result;

/// The median of each figure that `trial` gives, for each case. Each case goes first in every other round.
pub(crate) fn alternate<C, const N: usize>(
    cases: &mut [C; 2],
    rounds: u64,
    mut trial: impl FnMut(&mut C) -> Result<[f64; N]>,
) -> Result<[[f64; 2]; N]> {
    let mut samples = [Vec::new(), Vec::new()];
    for round in 0..rounds as usize {
        for case in [round % 2, 1 - round % 2] {
            samples[case].push(trial(&mut cases[case])?);
        }
    }
    Ok(std::array::from_fn(|figure| {
        samples.each_ref().map(|samples| {
            let mut values: Vec<_> = samples.iter().map(|sample| sample[figure]).collect();
            values.sort_by(f64::total_cmp);
            values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
        })
    }))
}

#[test]
fn each_figure_of_each_case_has_its_own_median() {
    let mut calls = 0.0;
    let medians = alternate(&mut [1.0, 10.0], 3, |&mut scale| {
        calls += 1.0;
        Ok([scale, calls])
    });
    assert_eq!(medians.unwrap(), [[1.0, 10.0], [4.0, 3.0]]);
}
