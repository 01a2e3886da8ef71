//! Versions given by name, and the current version as the default.

use stratafs_tests::mount::{Sandbox, as_ordinary_user};

#[test]
fn the_current_version_is_the_default_at_any_depth() {
    as_ordinary_user(|| {
        let sandbox = Sandbox::mounted("--size 64M", "");
        sandbox.sh(r#"
            mnt=$PWD/mnt; mkdir -p mnt/src/deep; cd mnt/src/deep; echo one > file
            same "$(stratafs snapshot before)" "$mnt/.snapshots/before"
            [[ $(stratafs snapshot) == $mnt/.snapshots/2*Z ]]
            cd "$(stratafs clone idea)/src"; echo two > deep/file
            stratafs snapshot later; same "$(<"$mnt/.snapshots/later/src/deep/file")" two
            same "$(stratafs diff main)" 'M\tsrc/deep/file'
            same "$(stratafs diff before main)" ''
            same "$(stratafs retain 1h:24)" 1h:24
            same "$(stratafs retain; stratafs retain main; stratafs retain idea)" '1h:24\nnone\n1h:24'
            same "$(stratafs retain Hourly:24 '2 days: 7' 1month:12,1y:3)" '1h:24 2d:7 30d:12 365d:3'
            fails 2 '"5m 1h:2" is not a rule' stratafs retain main 5m 1h:2
            same "$(stratafs retain none)" none
            same "$(stratafs -C "$mnt" merge idea)" 'M\tsrc/deep/file'
            stratafs rollback before; same "$(cat deep/file "$mnt/src/deep/file")" 'one\ntwo'
            for command in list status sync scrub dedup 'grow 80M'; do stratafs $command; done
            stratafs send later --from before | wc -c
            cd "$mnt"; stratafs delete idea later; same "$(ls .branches)" ''
        "#);
        sandbox.finish();
    });
}

#[test]
fn a_path_wins_over_a_name_and_a_slip_gets_the_nearest_name() {
    let sandbox = Sandbox::mounted("--size 64M", "");
    sandbox.sh(r#"
        fails 1 'not in a stratafs mount.*-C DIR' stratafs snapshot
        cd mnt; mkdir src; stratafs snapshot src; touch new; stratafs snapshot before; stratafs clone idea
        same "$(stratafs diff src)" 'A\tnew'
        ln -s .snapshots/before idea
        stratafs delete idea; same "$(ls .snapshots .branches/)" '.branches/:\nidea\n\n.snapshots:\nsrc'
        fails 1 'mian: no such version; did you mean main' stratafs diff mian
        fails 1 'did you mean idea' stratafs delete .branches/Idea
        fails 1 'is a branch' stratafs delete .snapshots/idea
        mkdir -p src/.branches/idea; fails 1 'inside the version' stratafs delete src/.branches/idea
        fails 1 "did you mean $PWD/.snapshots/src" stratafs delete .snapshot/src
        fails 1 '^stratafs: a/b: a name cannot' stratafs clone idea a/b
        fails 2 '"hourly" is not a rule' stratafs retain hourly
        fails 1 '^stratafs: idea: is a branch' stratafs send src --from idea
        fails 2 'needs a name' stratafs clone .
        fails 1 'not in any version' stratafs -C .snapshots diff src
        fails 1 'nowhere: No such file' stratafs -C nowhere list
    "#);
    sandbox.finish();
}

#[test]
fn a_mounted_snapshot_shows_as_read_only_and_can_still_be_cloned() {
    as_ordinary_user(|| {
        let sandbox = Sandbox::mounted("--size 64M", "");
        assert_eq!(sandbox.json("stratafs status mnt --json")["mount"]["access"], "rw");
        sandbox.sh("stratafs snapshot mnt old; stratafs umount mnt");
        sandbox.mount("data.img", "mnt", "version=old");
        assert_eq!(sandbox.json("stratafs status mnt --json")["mount"]["access"], "ro");
        sandbox.sh("stratafs clone mnt new; touch mnt/.branches/new/file");
        sandbox.finish();
    });
}
