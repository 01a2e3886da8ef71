//! `run` and `try`: a command sees one version at the mount's own path, and is otherwise as if run directly.

use rustix::process::Signal;
use stratafs_tests::mount::{Sandbox, as_ordinary_user, as_root};

/// Runs a script in `mnt/src` as an ordinary user and as root, who needs no user namespace. `src/file` holds the name
/// of its version: `main`, `idea` or `old`.
fn for_both_users(script: &str) {
    let test = || {
        let sandbox = Sandbox::mounted("--size 128M", "");
        let setup = r#"
            top=$PWD; mkdir mnt/src; cd mnt/src
            echo old > file; stratafs snapshot old; echo idea > file; stratafs clone idea; echo main > file
        "#;
        sandbox.sh(&[setup, script].concat());
        sandbox.finish();
    };
    as_ordinary_user(test);
    as_root(test);
}

#[test]
fn run_keeps_the_path_the_user_the_environment_and_the_status() {
    for_both_users(
        r#"
        facts='pwd -P; id -u; id -g; umask; env | grep -v "^_=" | sort; grep -E "^(Sig[BI]|CapEff)" /proc/self/status'
        same "$(trap '' HUP; stratafs run idea -- sh -c "$facts")" "$(trap '' HUP; sh -c "$facts")"
        same "$(stratafs run idea cat "$PWD/file" file; stratafs run main cat file)" 'idea\nidea\nmain'
        echo 'echo "$0" > made' | SHELL=/bin/sh stratafs run idea
        same "$(ls; cat ../.branches/idea/src/made)" 'file\n/bin/sh'
        same "$(cd ../.branches/idea/src; stratafs run old -- sh -c 'pwd; cat file')" "$PWD\nold"
        same "$(cd "$top"; stratafs run mnt/.branches/idea -- cat mnt/src/file)" idea
        [[ $(stratafs run old -- findmnt -no OPTIONS "$top/mnt" | tail -1) == ro,* ]]
        fails 7 '' stratafs run idea -- sh -c 'exit 7'
        fails 127 'nonesuch: command not found' stratafs run idea -- nonesuch
        fails 126 'Permission denied' stratafs run idea -- ./file
        mkdir new; fails 1 'idea: has no directory src/new' stratafs -C new run idea -- true
    "#,
    );
}

#[test]
fn a_shell_is_told_the_name_of_its_version() {
    for_both_users(
        r#"
        names='printenv STRATAFS_VERSION; stratafs run old -- printenv STRATAFS_VERSION'
        same "$(echo "$names" | SHELL=/bin/sh stratafs run ../.branches/idea)" 'idea\nold'
    "#,
    );
}

#[test]
fn commands_work_inside_and_runs_nest() {
    for_both_users(
        r#"
        stratafs run idea -- bash -euc '
            test "$(cat "$(stratafs snapshot inner)/src/file")" = idea
            test "$(stratafs diff main)" = "$(printf "M\tsrc/file")"
            test -z "$(stratafs diff inner)$(stratafs diff ../.snapshots/inner ..)"
            test "$(stratafs run old -- stratafs run main -- cat file)" = main
            test "$(stratafs run old -- stratafs run idea -- sh -c "touch made; cat file")" = idea
            (cd "$(stratafs clone other)/src"; test "$(stratafs run old -- pwd)" = "$OLDPWD")
            stratafs rollback old; test "$(cat file)" = old
            stratafs list; stratafs delete other'
        same "$(cat file ../.snapshots/inner/src/file ../.branches/idea/src/file)" 'main\nidea\nold'
    "#,
    );
}

#[test]
fn where_namespaces_are_forbidden_the_error_gives_the_remedy() {
    as_ordinary_user(|| {
        let sandbox = Sandbox::mounted("--size 64M", "");
        sandbox.sh(r#"
            cd mnt
            fails 1 'do it outside' stratafs run main -- stratafs umount .
            # The limit is that of the test's own user namespace.
            fails 1 'cannot make a namespace.*user.max_user_namespaces' unshare --map-root-user \
                sh -c 'echo 0 > /proc/sys/user/max_mnt_namespaces; stratafs run main -- true'
        "#);
        sandbox.finish();
    });
}

#[test]
fn try_leaves_nothing_unless_told_to_keep_or_merge() {
    for_both_users(
        r#"
        same "$(stratafs try -- sh -c 'echo tried > file; pwd; stratafs try cat file')" "$PWD\ntried"
        same "$(stratafs try --from old -- sh -c 'cat file; rm file')" old
        for n in {1..8}; do stratafs try -- sh -c "echo $n > file; sleep 0.2; cat file" > "$top/out-$n" & done; wait
        same "$(cat "$top"/out-? | tr -d '\n')" 12345678
        fails 3 '' stratafs try --merge -- sh -c 'echo failed > file; exit 3'
        same "$(cat file; ls ../.branches)" 'main\nidea'

        fails 3 '' stratafs try --keep kept -- sh -c 'echo kept > file; exit 3'
        fails 1 'already exists' stratafs try --keep kept -- touch "$top/ran"; test ! -e "$top/ran"
        same "$(stratafs try --merge -- sh -c 'echo merged > file')" 'M\tsrc/file'
        stratafs try --from idea --merge -- touch new; stratafs try --from old --merge -- touch newer
        same "$(cat file ../.branches/kept/src/file; ls . ../.branches ../.branches/idea/src | xargs)" \
            'merged\nkept\n.: file newer ../.branches: idea kept ../.branches/idea/src: file new'

        clash='echo mine > file; stratafs run main -- sh -c "echo theirs > file"'
        status=0; stratafs try --merge -- sh -c "$clash" > "$top/out" 2> "$top/errors" || status=$?; same $status 1
        same "$(cat file "../.branches/$(tail -1 "$top/out")/src/file")" 'theirs\nmine'
        eval "$(sed -n 's|.*or run: ||p' "$top/errors")"; same "$(<file)" mine

        seq 9 > file
        stratafs try --merge -- sh -c 'sed -i s/1/first/ file; stratafs run main -- sed -i s/9/last/ file'
        same "$(sed -n '1p;$p' file)" 'first\nlast'
    "#,
    );
}

#[test]
fn signals_reach_the_command_and_a_killed_try_leaves_no_branch() {
    for_both_users(
        r#"
        facts='grep -E "^Sig[BI]" /proc/self/status'
        same "$(trap '' HUP; stratafs try -- sh -c "$facts")" "$(trap '' HUP; sh -c "$facts")"
        start() {
            rm -f "$top/pid"; stratafs try -- sh -c "$1; echo \$\$ > $top/pid; while :; do sleep 0.1; done" &
            eventually test -s "$top/pid"; test "$(ls ../.branches | wc -l)" = 2
        }
        is_clean() { [[ $(ls ../.branches) == idea ]] && ! grep -qs '^State:.[RSD]' "/proc/$(<"$top/pid")/status"; }
        ended() { local status=0; wait $! || status=$?; same $status "$1"; }
        start 'trap "exit 9" USR1'; kill -USR1 $!; ended 9; is_clean
        start :; kill -TERM $!; ended 143; is_clean
        start :; kill -KILL $!; ended 137; eventually is_clean
        python3 -c 'import subprocess as s; assert s.call(["stratafs", "try", "sh", "-c", "kill $$"]) == -15'
    "#,
    );
}

#[test]
fn a_killed_daemon_leaves_no_throwaway_branch_and_spares_the_rest() {
    let sandbox = Sandbox::mounted("--size 64M", "");
    sandbox.sh(r#"
        stratafs clone mnt try-0123456789ab
        wait_in='touch "$0/started-$1"; until [ -e "$0/end" ]; do sleep 0.1; done'
        (stratafs -C mnt try -- sh -c "$wait_in" "$PWD" 1; touch ended-1) &> /dev/null &
        eventually test -e started-1
        mv mnt/.branches/"$(ls mnt/.branches | grep -v 0123456789ab)" mnt/.branches/renamed
        (stratafs -C mnt try -- sh -c "$wait_in" "$PWD" 2; touch ended-2) &> /dev/null &
        eventually test -e started-2; stratafs sync mnt
    "#);
    sandbox.end_daemon(Signal::KILL);
    sandbox.sh("touch end; eventually test -e ended-1; eventually test -e ended-2; stratafs umount mnt");
    sandbox.mount("data.img", "mnt", "");
    sandbox.sh(r#"same "$(ls mnt/.branches)" 'renamed\ntry-0123456789ab'"#);
    sandbox.finish();
}

#[test]
fn a_run_keeps_its_own_mount_busy_and_no_other() {
    for_both_users(
        r#"
        cd "$top"; stratafs mount other.img other --create 32M; echo seen > other/file
        stratafs -C mnt run idea -- sh -c "cat $top/other/file > $top/seen; exec sleep 300" &
        trap 'kill $!; wait' EXIT; eventually test -s seen
        fails 1 busy stratafs umount mnt
        stratafs umount other; stratafs fsck other.img
    "#,
    );
}
