//! Merging text by lines.

use std::process::Command;

use fastrand::Rng;
use stratafs_fs::*;

use crate::image::*;
use crate::merge::outcome;

fn edited<'a>(image: &'a Image, name: &str, texts: [&[u8]; 3]) -> [Tree<'a>; 2] {
    let base = image.main().branch(name);
    base.put("f", texts[0]);
    let sides = [("source", texts[1]), ("target", texts[2])].map(|(side, text)| {
        let side = base.branch(&format!("{side}{name}"));
        side.put("new", text);
        side.run("mv new f")
    });
    image.delete_version(base.handle).unwrap();
    image.reclaim().unwrap();
    sides
}

#[test]
fn edits_combine_unless_they_touch() {
    let cases = [
        ("A\nb\nc\n", "a\nb\nC", "auto", r"f=A\nb\nC"),
        ("A\nb\nc\n", "a\nb\nC\n", "", "f BothEdited"),
        ("A\nb\nc\n", "a\nB\nc\n", "auto", "f BothEdited SameLines"),
        ("A\nb\nc\n", "a\nB\nc\n", "auto markers source", r"f=A\nb\nc\n"),
        ("a\nb\n1", "a\nb\n2", "auto markers", r"f=a\nb\n<<<<<<< target4\n2\n=======\n1\n>>>>>>> source4\n"),
        ("A\nb\nc\n", "a\nb\n\0\n", "auto markers", "f BothEdited Binary"),
    ];
    on_both(|image| {
        for (number, (source, target, options, expected)) in cases.into_iter().enumerate() {
            let [source, target] = edited(image, &number.to_string(), ["a\nb\nc\n", source, target].map(str::as_bytes));
            assert_eq!(outcome(image, source, target, options), expected);
        }
    });
}

fn long_text(bytes: u64, first: &str, last: &str) -> Vec<u8> {
    let mut text: Vec<_> =
        (0..).flat_map(|line| format!("line {line}\n").into_bytes()).take(bytes as usize - 6).collect();
    text.splice(..0, format!("{first}\n").into_bytes());
    text.extend(format!("\n\n{last}\n").into_bytes());
    text
}

#[test]
fn the_text_of_a_base_without_a_name_is_kept_up_to_a_mebibyte_and_across_a_restart() {
    on_both(|image| {
        for (name, bytes) in [("fits", MIB), ("over", MIB + 1)] {
            edited(
                image,
                name,
                [&long_text(bytes, "a", "z"), &long_text(bytes, "A", "z"), &long_text(bytes, "a", "Z")],
            );
        }
        image.crash();
        image.reclaim().unwrap();
        let merge = |name| {
            outcome(image, image.version(&format!("source{name}")), image.version(&format!("target{name}")), "auto")
        };
        assert_eq!(merge("over"), "f BothEdited TooLarge");
        merge("fits");
        assert!(image.version("targetfits").get("f") == long_text(MIB, "A", "Z"));
    });
}

#[test]
fn the_text_of_a_base_is_given_up_before_a_write_is_refused() {
    on_both(|image| {
        let [source, target] =
            edited(image, "full", [&long_text(MIB, "a", "z"), &long_text(MIB, "A", "z"), &long_text(MIB, "a", "Z")]);
        let filler = image.main().put("filler", "");
        (0..)
            .take_while(|&mib| image.allocate(filler, mib * MIB, MIB, Allocate::Reserve { keep_size: false }).is_ok())
            .for_each(drop);
        image.main().run("rm filler");
        assert_eq!(outcome(image, source, target, "auto"), "f BothEdited BaseFreed");
    });
}

/// Changes a few lines. Most lines are unique, and some recur, as blank lines and braces do in a program.
fn edit_lines(random: &mut Rng, lines: &[String], count: usize) -> Vec<String> {
    let mut lines = lines.to_vec();
    for _ in 0..count {
        let start = random.usize(..=lines.len());
        let (end, added) = (lines.len().min(start + random.usize(..3)), random.usize(..4));
        let line = |_| if random.u8(..5) == 0 { "}\n".into() } else { format!("{}\n", random.u32(..)) };
        let new: Vec<_> = (0..added).map(line).collect();
        lines.splice(start..end, new);
    }
    lines
}

/// What git makes of the target's, the base's and the source's text, unless they conflict.
fn merged_by_git(texts: [&[u8]; 3]) -> Option<Vec<u8>> {
    let directory = tempfile::tempdir().unwrap();
    let paths = [0, 1, 2].map(|side| directory.path().join(side.to_string()));
    paths.iter().zip(texts).for_each(|(path, text)| std::fs::write(path, text).unwrap());
    let output = Command::new("git").args(["merge-file", "-p"]).args(paths).output().unwrap();
    assert!(output.stderr.is_empty(), "{output:?}");
    output.status.success().then_some(output.stdout)
}

/// Two branches edit one file and merge in both directions, so each base is the state that was merged last.
#[test]
fn random_histories_merge_as_in_git() {
    let seeds = std::env::var("STRATAFS_TEXT_SEEDS").map_or(15, |count| count.parse().unwrap());
    on_both(|image| {
        let (mut clean, mut conflicting) = (0, 0);
        for seed in 0..seeds {
            let random = &mut Rng::with_seed(seed);
            let mut base = edit_lines(random, &[], 80);
            let first = image.main().branch("first");
            first.put("f", base.concat());
            let (mut source, mut target) = (first, first.branch("second"));
            let mut theirs = base.clone();
            let mut ours = base.clone();
            for round in 0..8 {
                (theirs, ours) = (edit_lines(random, &theirs, 2), edit_lines(random, &ours, 2));
                source.put("f", theirs.concat());
                target.put("f", ours.concat());
                let expected =
                    merged_by_git([ours.concat(), base.concat(), theirs.concat()].each_ref().map(String::as_bytes));
                let found = outcome(image, source, target, "auto").starts_with("f=").then(|| target.get("f"));
                assert_eq!(
                    found.as_deref().map(String::from_utf8_lossy),
                    expected.as_deref().map(String::from_utf8_lossy),
                    "seed {seed}, round {round}"
                );
                *(if found.is_some() { &mut clean } else { &mut conflicting }) += 1;
                outcome(image, source, target, "auto target");
                ours = String::from_utf8(target.get("f")).unwrap().split_inclusive('\n').map(String::from).collect();
                base.clone_from(&theirs);
                if random.bool() {
                    (source, target, theirs, ours) = (target, source, ours, theirs);
                }
            }
            [source, target].iter().for_each(|branch| image.delete_version(branch.handle).unwrap());
        }
        assert!(clean > seeds && conflicting > seeds, "{clean} clean, {conflicting} conflicting");
    });
}
