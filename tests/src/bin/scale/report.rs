//! Markdown tables, printed a row at a time.

/// What the large case's figure may be, as a multiple of the small one's.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtMost(f64),
    AtLeast(f64),
    None,
}

pub(crate) fn row(cells: &[&str]) {
    println!("| {} |", cells.join(" | "));
}

pub(crate) fn heading(title: &str, columns: &[&str]) {
    println!("\n### {title}\n");
    row(columns);
    println!("|{}", "---|".repeat(columns.len()));
}

/// Starts a table of [`compare`]'s rows.
pub(crate) fn comparison(title: &str, [small, large]: [String; 2]) {
    heading(title, &["median", &small, &large, "ratio", "target", "outcome"]);
}

pub(crate) fn compare(measure: &str, [small, large]: [f64; 2], target: Target) {
    let ratio = large / small;
    let (target, outcome) = match target {
        Target::AtMost(limit) => (format!("≤ {limit}×"), verdict(ratio <= limit)),
        Target::AtLeast(limit) => (format!("≥ {limit}×"), verdict(ratio >= limit)),
        Target::None => (String::new(), ""),
    };
    row(&[measure, &figure(small), &figure(large), &format!("{ratio:.2}×"), &target, outcome]);
}

/// As [`compare`], where the target is a limit on the large case's figure itself.
pub(crate) fn bound(measure: &str, [small, large]: [f64; 2], limit: f64) {
    row(&[measure, &figure(small), &figure(large), "", &format!("≤ {}", figure(limit)), verdict(large <= limit)]);
}

pub(crate) fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "**missed**" }
}

pub(crate) fn figure(value: f64) -> String {
    match value {
        ..10.0 if value != 0.0 => format!("{value:.2}"),
        10.0..100.0 => format!("{value:.1}"),
        _ => count(value.round() as u64),
    }
}

pub(crate) fn count(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", count(number / 1000), number % 1000) }
}
