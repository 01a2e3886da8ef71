//! A tiny run of the `scale` command, so that it keeps working. Its times mean nothing, and none is looked at.

use std::process::Command;

#[test]
fn a_tiny_run_measures_every_subject_and_finds_idle_daemons_silent() {
    let subjects = ["chain", "star", "files", "directory", "aged", "overwrite", "churn", "queue", "stalls", "fsck"];
    let mut scale = Command::new(env!("CARGO_BIN_EXE_scale"));
    scale.env("STRATAFS_BIN", stratafs_tests::mount::binary()).args(["--shrink", "1000"]).args(subjects);
    let output = scale.output().unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{report}{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(report.matches("\n### ").count(), 12, "{report}");
    assert!(!report.contains("NaN") && !report.contains("inf"), "{report}");
    let daemons = report.rsplit("---|\n").next().unwrap();
    assert_eq!(daemons.lines().count(), 8, "{report}");
    for line in daemons.lines() {
        let [_image, peak_mib, cpu, written, _] = line.split(" | ").collect::<Vec<_>>()[..] else { panic!("{line}") };
        // The cache has 256 MiB, and the daemon may take as much again.
        assert!(peak_mib.parse::<f64>().unwrap() <= 512.0 && [cpu, written] == ["0", "0"], "{report}");
    }
}
