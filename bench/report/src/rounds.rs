//! Measures contenders in turns, so that a change in the machine's speed affects them all alike.

use std::convert::Infallible;

/// The median of some samples, or NaN if there are none.
pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    match samples.len() {
        0 => f64::NAN,
        count => f64::midpoint(samples[(count - 1) / 2], samples[count / 2]),
    }
}

/// Runs `trial(contender, round)` for every contender in each round. A different contender starts each round.
///
/// A trial gives `FIGURES` figures. The result has, for each figure, the median of each contender.
pub fn try_alternate<C, E, const CONTENDERS: usize, const FIGURES: usize>(
    contenders: &mut [C; CONTENDERS],
    rounds: usize,
    mut trial: impl FnMut(&mut C, usize) -> Result<[f64; FIGURES], E>,
) -> Result<[[f64; CONTENDERS]; FIGURES], E> {
    let mut samples = [const { Vec::new() }; CONTENDERS];
    for round in 0..rounds {
        for index in (round..round + CONTENDERS).map(|turn| turn % CONTENDERS) {
            samples[index].push(trial(&mut contenders[index], round)?);
        }
    }
    Ok(std::array::from_fn(|figure| {
        samples.each_ref().map(|samples| median(samples.iter().map(|sample| sample[figure]).collect()))
    }))
}

/// Like [`try_alternate`], for trials that cannot fail.
pub fn alternate<C, const CONTENDERS: usize, const FIGURES: usize>(
    contenders: &mut [C; CONTENDERS],
    rounds: usize,
    mut trial: impl FnMut(&mut C, usize) -> [f64; FIGURES],
) -> [[f64; CONTENDERS]; FIGURES] {
    let Ok(medians) =
        try_alternate(contenders, rounds, |contender, round| Ok::<_, Infallible>(trial(contender, round)));
    medians
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contenders_take_turns_and_each_figure_of_each_has_its_own_median() {
        let mut order = Vec::new();
        let medians = alternate(&mut [1.0, 10.0], 3, |&mut scale, round| {
            order.push(scale);
            [scale * [9.0, 1.0, 2.0][round], order.len() as f64]
        });
        assert_eq!((medians, order), ([[2.0, 20.0], [4.0, 3.0]], vec![1.0, 10.0, 10.0, 1.0, 1.0, 10.0]));
    }
}
