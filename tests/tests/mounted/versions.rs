//! The life of a version, through the commands and through the two directories.

use stratafs_tests::mount::{Sandbox, on_both_indexes};

#[test]
fn the_two_directories_make_rename_and_remove_versions() {
    on_both_indexes(|sandbox| {
        sandbox.sh(r#"
            cd mnt
            mkdir .branches/empty; echo one > file
            fails 2 'No such file' ls .snapshots/a
            mkdir .snapshots/a .branches/b; mv .snapshots/a .snapshots/c
            same "$(ls -A; ls .snapshots; ls .branches; ls -A .branches/b)" 'file\nc\nb\nempty\nfile'
            fails 1 exists mkdir .snapshots/b
            fails 1 exists mkdir .branches/b/.snapshots
            fails 1 Read-only touch .snapshots/c/new
            fails 1 Read-only tee -a .snapshots/c/file
            fails 1 Read-only rm .snapshots/c/file
            fails 1 cross-device ln .snapshots/c/file link
            fails 1 'not permitted' touch .branches/file
            fails 1 'not permitted' mv .snapshots/c .branches/c
            fails 1 'not permitted' rmdir .snapshots
            fails 1 'not empty' rmdir .branches/b
            same "$(stat -c %i file .snapshots/c/file .branches/b/file | sort -u | wc -l)" 3
            rmdir .snapshots/c .branches/empty
            same "$(ls .snapshots; ls .branches; cat .branches/b/file)" 'b\none'
        "#);
    });
}

#[test]
fn deleting_any_version_spares_the_rest_and_deleting_all_returns_the_space() {
    on_both_indexes(|sandbox| {
        sandbox.sh(r#"
            start=$(used_kib mnt)
            for n in 1 2 3; do head -c 12M /dev/urandom | tee $n > mnt/file; stratafs snapshot mnt $n; done
            stratafs clone mnt/.snapshots/1 x; stratafs clone mnt/.snapshots/1 y
            cmp 2 mnt/.snapshots/2/file
            stratafs delete mnt/.snapshots/{1,2}; stratafs sync mnt --reclaim
            fails 1 'No such file' cat mnt/.snapshots/2/file
            (( $(used_kib mnt) - start < 30 * 1024 ))
        "#);
        sandbox.remount();
        sandbox.sh("
            cmp 1 mnt/.branches/x/file; cmp 1 mnt/.branches/y/file; cmp 3 mnt/.snapshots/3/file
            stratafs delete mnt/.snapshots/* mnt/.branches/*; rm mnt/file; stratafs sync mnt --reclaim
            stratafs mount fresh.img $(mktemp -dp .) --create 256M
            (( $(used_kib mnt) - $(used_kib tmp.*) < 256 * 1024 / 100 ))
            stratafs umount fresh.img
            (( $(du -k data.img | cut -f 1) < 24 * 1024 ))");
    });
}

#[test]
fn diff_and_log_name_each_change() {
    on_both_indexes(|sandbox| {
        sandbox.sh(r#"
            cd mnt; mkdir dir; echo 1 | tee dir/inner edited gone saved same
            stratafs snapshot . a
            mv dir moved; echo 2 >> edited; rm gone; sed -i s/1/2/ saved; touch $'new\t\xff'
            same "$(stratafs diff .snapshots/a .)" 'R\tdir\tmoved\nM\tedited\nD\tgone\nA\tnew\\t\\xff\nM\tsaved'
            stratafs diff -z .snapshots/a . | cmp - <(printf '%s\0' R dir moved M edited D gone A $'new\t\xff' M saved)
            stratafs snapshot . b; stratafs snapshot . c; echo 3 >> saved; stratafs snapshot . d
            same "$(stratafs diff .snapshots/b .snapshots/c)" ''
            same "$(stratafs log saved | cut -f 1,3,4)" 'a\tA\tsaved\nb\tM\tsaved\nd\tM\tsaved'
            same "$(stratafs log gone | cut -f 1,3)" 'a\tA\nb\tD'
            fails 1 'no version has' stratafs log never
        "#);
        let changes = sandbox.json("stratafs diff --json mnt/.snapshots/a mnt");
        assert_eq!(changes[0], serde_json::json!({ "change": "R", "path": "dir", "new_path": "moved" }));
        assert_eq!(changes[3]["path_raw"], serde_json::json!(b"new\t\xff"));
    });
}

#[test]
fn long_output_arrives_whole_and_a_closed_pipe_is_quiet() {
    let sandbox = Sandbox::mounted("--size 256M", "");
    sandbox.sh(r#"
        stratafs snapshot mnt empty
        seq -f 'mnt/%0200g' 1500 | xargs touch
        same "$(stratafs diff mnt/.snapshots/empty mnt | cut -f 2)" "$(ls mnt)"
        same "$( (stratafs diff mnt/.snapshots/empty mnt | head -c 1) 2>&1)" A
        mkdir mnt/.snapshots/{1..300}
        same "$(find mnt/.snapshots -maxdepth 1 | sort -u | wc -l) $(stratafs list mnt | wc -l)" '302 303'
    "#);
    sandbox.finish();
}

#[test]
fn list_shows_descent_and_what_each_version_alone_holds() {
    on_both_indexes(|sandbox| {
        let list = sandbox.json(
            "
            { head -c 1M /dev/urandom > mnt/shared; stratafs snapshot mnt s; stratafs clone mnt/.snapshots/s b; } >&2
            head -c 2M /dev/urandom > mnt/.branches/b/own
            stratafs list mnt/.branches/b/own --json",
        );
        let named = |name| list.as_array().unwrap().iter().find(|version| version["name"] == name).unwrap();
        assert_eq!([&named("b")["parent"], &named("b")["kind"], &named("main")["parent"]], ["s", "branch", "s"]);
        assert_eq!([&named("b")["logical_bytes"], &named("b")["exclusive_bytes"]], [3 << 20, 2 << 20]);
        assert_eq!([&named("s")["logical_bytes"], &named("s")["exclusive_bytes"]], [1 << 20, 0]);
    });
}

#[test]
fn a_copy_out_of_a_snapshot_takes_no_space() {
    on_both_indexes(|sandbox| {
        sandbox.sh("head -c 20000001 /dev/urandom | tee original > mnt/file; stratafs snapshot mnt s");
        let used = || sandbox.sh("stratafs sync mnt --reclaim; used_kib mnt").trim().parse::<u64>().unwrap();
        let before = used();
        // This is `copy_file_range`, whichever coreutils is installed.
        std::fs::copy(sandbox.path("mnt/.snapshots/s/file"), sandbox.path("mnt/copy")).unwrap();
        assert!(used() < before + 2048);
        sandbox.sh("rm mnt/file; stratafs delete mnt/.snapshots/s; stratafs sync mnt --reclaim; cmp original mnt/copy");
    });
}
