//! `retain`: the rules for automatic snapshots.

use std::ffi::OsString;
use std::path::Path;

use clap::Args;
use stratafs_fs::Rule;
use stratafs_fs::control::Command;

use crate::failure::{Failure, Outcome};
use crate::locate::Mounted;
use crate::output;

/// Show or set the rules for automatic snapshots
#[derive(Args)]
#[command(after_help = "Example:\n  stratafs retain hourly:24 daily:30\n  stratafs retain mnt 5m:12 1h:24 1d:30")]
pub(crate) struct Retain {
    /// The branch to take snapshots of [default: the current version]
    branch: Option<OsString>,
    /// INTERVAL:COUNT keeps COUNT snapshots, INTERVAL apart; `none` stops them
    #[arg(value_name = "RULE")]
    rules: Vec<String>,
}

impl Retain {
    pub(crate) fn run(self) -> Outcome {
        let Self { mut branch, rules: mut words } = self;
        if let Some(rule) = branch.take_if(|word| is_rule(Path::new(word))) {
            words.insert(0, rule.to_string_lossy().into_owned());
        }
        let rules = if words.is_empty() { None } else { Some(parse_rules(&words)?) };
        let (mount, branch) = Mounted::version_or_current(branch.as_deref().map(Path::new))?;
        let rules: Vec<String> = mount.ask("setting rules", &Command::Retain { branch, rules })?;
        output::print_lines(&if rules.is_empty() { "none".into() } else { rules.join(" ") })
    }
}

/// Whether the first argument is already a rule, so that the branch was left out.
fn is_rule(word: &Path) -> bool {
    let text = word.to_string_lossy();
    let lacks_only_count = format!("{text}:1").parse::<Rule>().is_ok();
    (text.contains(':') || lacks_only_count || means_none(&text))
        && !text.contains('/')
        && Mounted::version(word).is_err()
}

fn means_none(word: &str) -> bool {
    ["none", "off"].iter().any(|none| word.eq_ignore_ascii_case(none))
}

/// Splits the arguments into single rules, and checks each.
fn parse_rules(words: &[String]) -> Outcome<Vec<String>> {
    let is_separator = |it: char| it.is_whitespace() || it == ',' || it == ';';
    let mut rules: Vec<String> = Vec::new();
    for piece in words.iter().flat_map(|word| word.split(is_separator)).filter(|piece| !piece.is_empty()) {
        // A rule may have spaces in it, as in `2 days: 7`. It ends with its count.
        match rules.last_mut().filter(|rule| !rule.contains(':') || rule.ends_with(':')) {
            Some(rule) => *rule += &format!(" {piece}"),
            None => rules.push(piece.into()),
        }
    }
    match &rules[..] {
        [] => Err(Failure::usage("the rule is empty; write one such as 5m:12, or none")),
        [word] if means_none(word) => Ok(Vec::new()),
        _ => {
            rules.iter().try_for_each(|word| word.parse::<Rule>().map(drop)).map_err(Failure::usage)?;
            Ok(rules)
        }
    }
}
