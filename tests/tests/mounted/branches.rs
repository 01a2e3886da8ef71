//! Merge, send and receive, retention, compression, grow, scrub and dedup, as commands.

use stratafs_tests::mount::{Sandbox, on_both_indexes};

#[test]
fn a_merge_shows_at_once_or_lists_its_conflicts_and_changes_nothing() {
    on_both_indexes(|sandbox| {
        sandbox.sh(r#"
            cd mnt; echo base | tee edited gone both; stratafs clone . try
            (cd .branches/try; echo longer than base > edited; rm gone; echo new > new; echo theirs > both)
            echo ours > both; cat edited gone; test ! -e new
            fails 1 '1 conflict' stratafs merge .branches/try .
            same "$(stratafs merge .branches/try . | cut -f 1,2 || true)" 'C\tboth'
            same "$(stratafs merge .branches/try . --prefer target --dry-run)" 'M\tedited\nD\tgone\nA\tnew'
            same "$(cat ./*)" 'ours\nbase\nbase'
            stratafs merge .branches/try . --prefer source
            same "$(ls; cat ./*)" 'both\nedited\nnew\ntheirs\nlonger than base\nnew'
            same "$(stratafs merge .branches/try .)" ''
        "#);
    });
}

#[test]
fn snapshots_travel_to_an_image_of_another_kind_whole_or_not_at_all() {
    let sandbox = Sandbox::mounted("--size 128M", "");
    sandbox.sh("mkdir backup; stratafs mkfs backup.img --size 128M --index cow --compress lz4");
    sandbox.mount("backup.img", "backup", "");
    sandbox.sh(r#"
        head -c 5M /dev/urandom > mnt/big; stratafs snapshot mnt mon
        echo more >> mnt/big; echo new > mnt/new; stratafs snapshot mnt tue
        stratafs send mnt/.snapshots/mon > full; stratafs send mnt/.snapshots/tue --from mnt/.snapshots/mon > step
        (( $(stat -c %s step) < 20000 ))
        fails 1 'backup: ' stratafs receive backup < step
        fails 1 'backup: ' stratafs receive backup < <(head -c 3M full)
        fails 1 'backup: ' stratafs receive backup < /dev/zero
        same "$(ls backup/.snapshots)" ''
        stratafs send mnt/.snapshots/mon | stratafs receive backup
        same "$(stratafs receive backup < step)" "$(pwd -P)/backup/.snapshots/tue"
        diff -r mnt/.snapshots backup/.snapshots
        same "$( (stratafs send mnt/.snapshots/mon | true) 2>&1 || true)" ''
        fails 1 terminal bash -c 'script -qec "stratafs send mnt/.snapshots/mon" /dev/null >&2'
        stratafs umount backup; stratafs fsck -n --data backup.img
    "#);
    sandbox.finish();
}

#[test]
fn retention_rules_are_kept_in_the_image_and_followed_by_the_daemon() {
    let sandbox = Sandbox::mounted("--size 64M", "");
    sandbox.sh(r#"same "$(stratafs retain mnt)" none; stratafs retain mnt 1s:2 1h:24"#);
    sandbox.remount();
    sandbox.sh(r#"
        same "$(stratafs retain mnt)" '1s:2 1h:24'
        exec 3> mnt/unclosed; echo dirty >&3
        saved() { grep -qs dirty mnt/.snapshots/*/unclosed; }
        eventually saved
        same "$(stratafs retain mnt none)" none
    "#);
    sandbox.finish();
}

#[test]
fn status_shows_what_compression_saves() {
    for method in ["lz4", "zstd"] {
        let sandbox = Sandbox::mounted("--size 64M --label notes", &format!("compress={method}"));
        let status = sandbox.json("seq -f %030g 100000 | tee text > mnt/text; stratafs status mnt --json");
        assert!(status["compression"]["ratio"].as_f64().unwrap() > 2.0, "{status}");
        assert_eq!([&status["compression"]["method"], &status["mount"]["label"]], [method, "notes"]);
        sandbox.remount();
        sandbox.sh("cmp text mnt/text");
        sandbox.finish();
    }
}

#[test]
fn a_full_image_still_mounts_deletes_and_grows() {
    for index in stratafs_engine::IndexKind::ALL {
        let sandbox = Sandbox::mounted(&format!("--size 64M --index {index}"), "");
        sandbox.sh("
            head -c 1M /dev/urandom | tee small > mnt/small; stratafs snapshot mnt s; echo x > mnt/spare
            fill() { tr '\\0' x < /dev/zero | dd of=mnt/fill bs=1M count=70 iflag=fullblock conv=fsync status=none; }
            if fill 2> error; then false; fi; grep 'No space' error");
        sandbox.remount();
        sandbox.sh("
            stratafs delete mnt/.snapshots/s; rm mnt/spare
            stratafs grow mnt 128M; same $(stat -c %s data.img) $((128 << 20))
            head -c 30M /dev/urandom | tee more > mnt/more");
        sandbox.remount();
        sandbox.sh("cmp small mnt/small; cmp more mnt/more");
        sandbox.finish();
    }
}

#[test]
fn scrub_names_a_damaged_file_and_fsck_keeps_the_rest_of_it() {
    on_both_indexes(|sandbox| {
        sandbox.sh(r#"
            seq -f 'precious %g' 50000 > mnt/victim; echo fine > mnt/other
            stratafs scrub mnt; stratafs umount mnt
            for offset in $(grep -abo 'precious 25000' data.img | cut -d : -f 1); do
                printf X | dd of=data.img bs=1 seek="$offset" conv=notrunc status=none
            done
            stratafs mount data.img mnt
            fails 1 'Input/output' cat mnt/victim
            fails 1 damage stratafs scrub mnt
            (stratafs scrub mnt || true) | grep -c victim
            stratafs umount mnt
            fails 4 damage stratafs fsck -n --data data.img
            before=$(cksum < data.img)
            fails 4 'might lose data.*fsck -y --data' stratafs fsck -p --data data.img
            same "$(cksum < data.img)" "$before"
            fails 1 '^$' stratafs fsck -y --data data.img
            stratafs mount data.img mnt; same "$(<mnt/other)" fine; [[ ! -e mnt/victim ]]
            same "$(seq -f 'precious %g' 50000 | cmp -l - mnt/lost+found/* | wc -l)" 4096
        "#);
    });
}

#[test]
fn dedup_frees_what_branches_wrote_twice() {
    on_both_indexes(|sandbox| {
        sandbox.sh(r#"
            head -c 8M /dev/urandom > original; mkdir mnt/.branches/{a,b,c}
            for branch in mnt/.branches/*; do cat original > "$branch/file"; done
            stratafs sync mnt --reclaim; before=$(used_kib mnt)
            stratafs dedup mnt; stratafs sync mnt --reclaim
            (( before - $(used_kib mnt) > 14 * 1024 ))
        "#);
        sandbox.remount();
        sandbox.sh(r#"for branch in mnt/.branches/*; do cmp original "$branch/file"; done"#);
    });
}

#[test]
fn a_merge_refuses_to_change_a_file_that_is_open_for_writing() {
    let sandbox = Sandbox::mounted("--size 64M", "");
    sandbox.sh(r#"
        cd mnt; echo a > log; stratafs clone . b; stratafs clone . mode
        echo theirs > .branches/b/log; chmod 600 .branches/mode/log
        exec 8>> log; echo b >&8
        fails 1 'log, which is open for writing' stratafs merge .branches/b . --prefer source
        # A new mode alone is applied as chmod would, and the writer goes on.
        stratafs merge .branches/mode .
        echo c >&8; exec 8>&-
        same "$(stat -c %a log; cat log)" '600\na\nb\nc'
        stratafs merge .branches/b . --prefer source; same "$(cat log)" theirs
    "#);
    sandbox.finish();
}

#[test]
fn retention_rests_while_a_snapshot_is_mounted() {
    let sandbox = Sandbox::mounted("--size 64M", "");
    let name = sandbox.sh(r#"
        has_snapshot() { [[ $(ls mnt/.snapshots) ]]; }
        echo precious > mnt/file; same "$(stratafs retain mnt ' 1day:1,  2sec:1 ')" '1d:1 2s:1'
        stratafs retain mnt 2s:1 > /dev/null; eventually has_snapshot; stratafs umount mnt
        stratafs mount data.img mnt -o ro; ls mnt/.snapshots | tail -n 1; stratafs umount mnt
    "#);
    sandbox.mount("data.img", "mnt", &format!("version={}", name.trim()));
    sandbox.sh("rm mnt/.branches/main/file; sleep 3; stratafs list mnt; same $(<mnt/file) precious");
    sandbox.finish();
}

#[test]
fn no_command_hides_a_lost_write() {
    for command in ["rollback mnt mnt/.snapshots/s --keep k", "merge mnt mnt/.branches/b", "umount mnt"] {
        let sandbox = Sandbox::mounted("--size 40M", "");
        sandbox.sh("stratafs snapshot mnt s; stratafs clone mnt b");
        let mut file = std::fs::File::create(sandbox.path("mnt/large")).unwrap();
        std::io::Write::write_all(&mut file, &vec![1; 48 << 20]).ok();
        sandbox.sh(&format!("fails 1 'could not be stored' stratafs {command}"));
    }
}
