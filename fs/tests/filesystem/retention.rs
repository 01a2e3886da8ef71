//! Automatic snapshots, by an injected clock.

use stratafs_fs::*;

use crate::image::*;

/// The minute at which each snapshot was taken.
fn minutes(image: &Image) -> Vec<i64> {
    let mut minutes = Vec::new();
    let visit = |snapshot: &NamedVersion| {
        minutes.push(snapshot.created.seconds / 60);
        true
    };
    image.read_versions(VersionKind::Snapshot, Handle(0), visit).unwrap();
    minutes
}

/// Applies the rules whenever they are due, `passes` times, and runs `script` before each.
fn run(image: &Image, passes: usize, script: &str) {
    for _ in 0..passes {
        image.wait(image.retention_due().unwrap().unwrap().seconds - image.now().seconds);
        image.main().run(script);
        image.apply_retention().unwrap();
    }
}

#[test]
fn rules_thin_their_own_snapshots_and_skip_idle_time() {
    on_both(|image| {
        let rules = ["5m:3", "1h:2"].map(|rule| rule.parse().unwrap());
        image.set_retention(image.main().handle, &rules).unwrap();
        image.main().snapshot("mine");
        run(image, 30, "put f 1");
        assert_eq!(minutes(image), [0, 60, 120, 135, 140, 145]);
        image.crash();
        run(image, 30, "");
        assert_eq!(minutes(image), [0, 60, 120, 135, 140, 145]);

        image.rename_version(image.version("main-auto-1970-01-01T021500Z").handle, b"adopted").unwrap();
        run(image, 3, "put f 2");
        assert_eq!(minutes(image), [0, 135, 295, 300, 305]);
        image.set_retention(image.main().handle, &[]).unwrap();
        assert_eq!(image.retention_due().unwrap(), None);
    });
}

#[test]
fn rules_are_written_as_they_are_read() {
    for text in ["5m:12", "90s:1", "36h:2", "1d:30", "2w:4"] {
        assert_eq!(text.parse::<Rule>().unwrap().to_string(), text);
    }
    for (text, meant) in [
        ("5min:1", "5m:1"),
        ("2Hours:1", "2h:1"),
        ("1D:1", "1d:1"),
        ("9secs:1", "9s:1"),
        ("1month:1", "30d:1"),
        ("hourly:2", "1h:2"),
    ] {
        assert_eq!(text.parse::<Rule>().unwrap().to_string(), meant);
    }
    for text in ["", "1M:1", "5ms:1", "5m", "5:12", "0m:1", "5m:0", "-5m:1", "5é:1", "99999999999999999w:1", "1s:99999"]
    {
        assert_eq!(errno(text.parse::<Rule>()), libc::EINVAL, "{text}");
    }
}

#[test]
fn a_snapshot_taken_beside_an_orphan_is_older_than_the_next() {
    on_both(|image| {
        let main = image.main().handle;
        image.set_retention(main, &["5m:1".parse().unwrap()]).unwrap();
        let orphan = image.make_unnamed(main.root(), 0o600, Caller::default()).unwrap().node;
        run(image, 1, "put f 1");
        image.forget(orphan).unwrap();
        run(image, 1, "put f 2");
        assert_eq!(minutes(image), [5]);
    });
}
