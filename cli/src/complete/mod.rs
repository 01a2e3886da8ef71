//! Completion in bash, zsh and fish.
//!
//! The shell's script passes the line up to the cursor to `stratafs complete`, which works out from the definition of
//! the command line what may come next. The first line of its answer says what the shell should offer of its own if
//! there are no candidates: `files`, `directories`, `commands` or `nothing`. Each further line is a candidate.

mod line;

use std::path::{Path, PathBuf};

use clap::{Arg, Command, ValueHint};
use clap_complete::Shell;

use crate::arguments::Arguments;
use crate::locate::Mounted;
use line::Line;

/// The directories that the listing of a mount hides.
const HIDDEN: [&str; 2] = [".snapshots/", ".branches/"];

/// The script for a shell whose completion asks this program.
pub(crate) fn script(shell: Shell) -> Option<String> {
    let template = match shell {
        Shell::Bash => include_str!("stratafs.bash"),
        Shell::Zsh => include_str!("stratafs.zsh"),
        Shell::Fish => include_str!("stratafs.fish"),
        _ => return None,
    };
    let root = Arguments::definition();
    let commands: Vec<_> = root.get_subcommands().filter(|it| !it.is_hide_set()).map(Command::get_name).collect();
    Some(template.replace("@COMMANDS@", &commands.join(" ")))
}

/// What the script of `shell` reads for a line that has been typed up to the cursor.
pub(crate) fn answer(shell: Shell, text: &str) -> String {
    let line = Line::parse(text);
    let Some((typed, before)) = line.words.split_last() else { return String::new() };
    let mut root = Arguments::definition();
    root.build();
    let Offer { candidates, fallback } = Position::after(&root, before.get(1..).unwrap_or_default()).offer(typed);
    let mut answer = fallback.to_string();
    for (word, help) in candidates.iter().filter(|(word, _)| !word.contains(char::is_control)) {
        let Some(rest) = word.strip_prefix(typed) else { continue };
        answer += &match shell {
            // Bash has its own idea of where the word begins, so it gets only what is to be appended.
            Shell::Bash => format!("\n+{}", line.escape(rest)),
            Shell::Zsh => {
                let start = typed.rfind('/').or(typed.find('=').filter(|_| typed.starts_with("--")));
                let name = word[start.map_or(0, |index| index + 1)..].replace('\\', r"\\").replace(':', r"\:");
                format!("\n{name}{}{help}", if help.is_empty() { "" } else { ":" })
            }
            _ => format!("\n{word}\t{help}"),
        };
    }
    answer
}

struct Offer {
    /// Each word, with a description.
    candidates: Vec<(String, String)>,
    fallback: &'static str,
}

/// How far the complete words of a line have got through the definition of the command line.
struct Position<'a> {
    command: &'a Command,
    positional_count: usize,
    /// An option whose value comes next.
    option: Option<&'a Arg>,
    is_after_dashes: bool,
    /// Where `-C` has moved the command to.
    directory: PathBuf,
}

impl<'a> Position<'a> {
    fn after(root: &'a Command, words: &[String]) -> Self {
        let mut at =
            Self { command: root, positional_count: 0, option: None, is_after_dashes: false, directory: ".".into() };
        for word in words {
            if let Some(option) = at.option.take() {
                if option.get_short() == Some('C') {
                    at.directory = expand_home(word);
                }
            } else if word == "--" && !at.is_after_dashes {
                at.is_after_dashes = true;
            } else if at.is_option(word) {
                at.option = at.option_named(word).filter(|option| option.get_action().takes_values());
            } else if let Some(subcommand) = at.command.find_subcommand(word) {
                at.command = subcommand;
            } else {
                at.positional_count += 1;
            }
        }
        at
    }

    fn is_option(&self, word: &str) -> bool {
        word.starts_with('-') && !self.is_after_dashes && !self.is_in_other_command()
    }

    /// Whether the words have reached the arguments of the command that `run` or `try` is to start.
    fn is_in_other_command(&self) -> bool {
        let mut passed = self.command.get_positionals().take(self.positional_count);
        passed.any(|argument| argument.get_value_hint() == ValueHint::CommandWithArguments)
    }

    fn option_named(&self, word: &str) -> Option<&'a Arg> {
        self.command.get_arguments().find(|option| spellings(option).any(|spelling| spelling == word))
    }

    fn positional(&self) -> Option<&'a Arg> {
        let last = self.command.get_positionals().last();
        let repeats = |argument: &&Arg| argument.get_num_args().is_some_and(|range| range.max_values() > 1);
        last.filter(|last| last.is_last_set() && self.is_after_dashes)
            .or_else(|| self.command.get_positionals().nth(self.positional_count))
            .or(last.filter(repeats))
    }

    fn offer(&self, typed: &str) -> Offer {
        let text = |help: Option<&clap::builder::StyledStr>| help.map(ToString::to_string).unwrap_or_default();
        let only = |candidates| Offer { candidates, fallback: "nothing" };
        if let Some(option) = self.option {
            self.values(option, typed)
        } else if self.is_in_other_command() {
            Offer { candidates: Vec::new(), fallback: "files" }
        } else if let Some((name, value)) = typed.split_once('=').filter(|_| self.is_option(typed))
            && let Some(option) = self.option_named(name)
        {
            let mut offer = self.values(option, value);
            offer.candidates.iter_mut().for_each(|(word, _)| *word = format!("{name}={word}"));
            offer
        } else if self.is_option(typed) {
            let options = self.command.get_arguments().filter(|option| !option.is_hide_set());
            only(options.flat_map(|option| spellings(option).map(|word| (word, text(option.get_help())))).collect())
        } else if let Some(argument) = self.positional() {
            self.values(argument, typed)
        } else {
            let subcommands = self.command.get_subcommands().filter(|command| !command.is_hide_set());
            only(subcommands.map(|command| (command.get_name().into(), text(command.get_about()))).collect())
        }
    }

    /// What an argument takes shows in its value name.
    fn values(&self, argument: &Arg, typed: &str) -> Offer {
        let name = argument.get_value_names().and_then(<[_]>::first).map_or("", |name| name.as_str());
        // If an optional argument is left out, the word is for the next one, which may take any kind of version.
        let may_be_skipped =
            argument.is_positional() && self.command.is_allow_missing_positional_set() && !argument.is_required_set();
        let versions = |kinds: &[&str]| (self.versions(typed, kinds), "directories");
        let (candidates, fallback) = match name {
            "SNAPSHOT" => versions(&["snapshot"]),
            "BRANCH" if !may_be_skipped => versions(&["branch"]),
            "VERSION" | "BRANCH" | "OLD" | "NEW" => versions(&["snapshot", "branch"]),
            _ if name.contains("VERSION") => (versions(&["snapshot", "branch"]).0, "files"),
            "DIR" if argument.is_required_set() || !argument.is_positional() => (Vec::new(), "directories"),
            "SIDE[:GLOB]" => (["source", "target"].map(|side| (side.into(), String::new())).into(), "nothing"),
            _ if argument.get_value_hint() == ValueHint::CommandWithArguments => (Vec::new(), "commands"),
            _ if argument.get_value_hint() == ValueHint::AnyPath => (Vec::new(), "files"),
            _ => {
                let values = argument.get_possible_values().into_iter().filter(|value| !value.is_hide_set());
                (values.map(|value| (value.get_name().into(), String::new())).collect(), "nothing")
            }
        };
        Offer { candidates, fallback }
    }

    /// Names of versions, and the paths to them, which a shell cannot find for itself.
    fn versions(&self, typed: &str, kinds: &[&str]) -> Vec<(String, String)> {
        let (above, last) = typed.split_at(typed.rfind('/').map_or(0, |index| index + 1));
        let directory = self.directory.join(expand_home(above));
        let mut found = Vec::new();
        if last.starts_with('.') && last != "." && last != ".." {
            let hidden = HIDDEN.into_iter().filter(|name| directory.join(name).is_dir());
            found.extend(hidden.map(|name| (format!("{above}{name}"), String::new())));
        }
        if HIDDEN.iter().any(|name| above.ends_with(name)) {
            let names =
                directory.read_dir().into_iter().flatten().filter_map(|it| it.ok()?.file_name().into_string().ok());
            found.extend(names.map(|name| (format!("{above}{name}"), String::new())));
        }
        if above.is_empty()
            && let Ok(mount) = Mounted::holding(&directory)
        {
            let names = mount.names().into_iter().filter_map(|(name, is_snapshot)| {
                let kind = if is_snapshot { "snapshot" } else { "branch" };
                Some((name.into_string().ok().filter(|_| kinds.contains(&kind))?, kind.into()))
            });
            found.extend(names);
        }
        found
    }
}

fn spellings(option: &Arg) -> impl Iterator<Item = String> {
    let long = option.get_long().map(|long| format!("--{long}"));
    long.into_iter().chain(option.get_short().map(|short| format!("-{short}")))
}

fn expand_home(word: &str) -> PathBuf {
    match (Path::new(word).strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => word.into(),
    }
}
