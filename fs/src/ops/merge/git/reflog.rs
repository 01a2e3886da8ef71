//! Reading a reflog: the values that a ref has had, each with the command that set it.

use super::refs::is_oid;

/// The commands that make a child of the commit that a ref was on.
const EXTENDING: [&[u8]; 5] = [b"commit: ", b"commit (merge): ", b"cherry-pick: ", b"revert: ", b"am: "];
/// What `merge`, `pull` and `fetch` say when they keep it as an ancestor.
const EXTENDING_ENDS: [&[u8]; 3] = [b": fast-forward", b": Fast-forward", b"' strategy."];

/// The text of a reflog. Each line is the old value, the new one, who and when, a tab, and a message.
#[derive(Default)]
pub(super) struct Reflog(pub(super) Vec<u8>);

/// Where the reflog of a ref, or of the HEAD of a work tree, is kept.
pub(super) fn path_of(name: &[u8]) -> Vec<u8> {
    match name.strip_suffix(b"HEAD").filter(|_| name.starts_with(b"worktrees/")) {
        Some(work_tree) => [work_tree, b"logs/HEAD"].concat(),
        None => [b"logs/", name].concat(),
    }
}

fn values(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b' ').take(2)
}

impl Reflog {
    fn lines(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.0.split_inclusive(|&byte| byte == b'\n')
    }

    /// The commits that it keeps reachable, oldest first.
    pub(super) fn commits(&self) -> impl Iterator<Item = &[u8]> {
        self.lines().flat_map(values).filter(|word| is_oid(word))
    }

    /// Its last lines, if they show that the ref went from `old` to `new` only by adding commits. Then `old` is an
    /// ancestor of `new`.
    pub(super) fn fast_forward(&self, old: &[u8], new: &[u8]) -> Option<&[u8]> {
        let (mut value, mut length) = (new, 0);
        for line in self.lines().rev() {
            let message = line.splitn(2, |&byte| byte == b'\t').nth(1)?.trim_ascii_end();
            let is_pull = [&b"merge "[..], b"pull", b"fetch"].iter().any(|command| message.starts_with(command));
            let extends = EXTENDING.iter().any(|command| message.starts_with(command))
                || is_pull && EXTENDING_ENDS.iter().any(|end| message.ends_with(end));
            let [before, after] = values(line).collect::<Vec<_>>()[..] else { return None };
            if !extends || after != value {
                return None;
            }
            (value, length) = (before, length + line.len());
            if value == old {
                return Some(&self.0[self.0.len() - length..]);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_commands_that_add_commits_show_a_fast_forward() {
        let oid = |digit: char| digit.to_string().repeat(40);
        let line = |old, new, message| format!("{} {} A <a@example.org> 1 +0000\t{message}\n", oid(old), oid(new));
        let lines = [
            line('0', '1', "commit (initial): a"),
            line('1', '2', "commit (amend): b"),
            line('2', '3', "commit: c"),
            line('3', '4', "pull: Fast-forward"),
        ];
        let log = Reflog(lines.concat().into());
        let from = |old| log.fast_forward(oid(old).as_bytes(), oid('4').as_bytes()).map(<[u8]>::to_vec);
        assert_eq!(from('2'), Some(lines[2..].concat().into()));
        assert_eq!([from('1'), from('9')], [None, None]);
        assert_eq!(log.commits().count(), 7);
    }

    #[test]
    fn no_bytes_cause_a_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        let pieces = ["1".repeat(40), "2".repeat(40), " ".into(), "\t".into(), "\n".into(), "commit: ".into()];
        for _ in 0..5000 {
            let log = Reflog((0..random.usize(..20)).flat_map(|_| pieces[random.usize(..6)].bytes()).collect());
            let tail = log.fast_forward(pieces[0].as_bytes(), pieces[1].as_bytes());
            assert!(tail.is_none_or(|tail| log.0.ends_with(tail)) && log.commits().all(is_oid));
        }
    }
}
