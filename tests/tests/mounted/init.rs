//! `init`, `mount DIR` and `mount --create`: from a plain directory to a mount, with nothing lost on the way.

use stratafs_tests::mount::{Sandbox, as_ordinary_user, as_root};

/// Makes `project`, and defines `describe DIR`, which prints all that a copy must keep.
const PROJECT: &str = r#"
    mkdir -p project/src/deep; echo one > project/src/deep/file; ln project/src/deep/file project/link
    ln -s src project/symlink; truncate -s 1G project/sparse; setfattr -n user.colour -v blue project/src
    chmod 750 project project/src; touch -d 2001-02-03 project/src project
    describe() (cd "$1"; find . -printf '%p %M %T@ %l\n' | sort; getfattr -Rhd .; cat link)
    before=$(describe project)
"#;

#[test]
fn a_directory_becomes_a_mount_and_says_how_to_mount_it_again() {
    as_ordinary_user(|| {
        Sandbox::empty().sh(&[
            PROJECT,
            r#"
            [[ $(stratafs init project/ --compress ZSTD) == *project.orig*"stratafs mount $PWD/project" ]]
            same "$(describe project)" "$before"; same "$(describe project.orig)" "$before"
            same "$(ls -A)" 'mnt\nproject\nproject.orig\nproject.stratafs'
            (($(stat -c %s project.stratafs) >= $(df -B1 --output=avail . | tail -1)))
            (($(stat -c %b project.stratafs) < 20000))
            [[ $(stratafs status project) == *zstd* ]]
            same "$(cat "/proc/$(stratafs status project | sed -n 's/^ *pid *//p')/comm")" stratafs
            fails 1 'is a stratafs mount already' stratafs init project
            echo two > project/new; stratafs umount project

            grep -q "stratafs mount $PWD/project" project/NOT-MOUNTED.txt
            fails 1 "not mounted; run .stratafs mount $PWD/project.$" stratafs -C project snapshot name
            fails 1 'not mounted; run' stratafs diff project/.snapshots/name project
            fails 1 'project.stratafs: exists already' stratafs init project
            touch project/stray
            [[ $(cd project; stratafs mount . 2>&1) == *hidden*"cd $PWD/project" ]]
            same "$(<project/new)" two
            stratafs umount project; stratafs mount project.stratafs; stratafs umount project
            stratafs fsck -n --data project.stratafs

            stratafs init "it's new" --size 64M; touch "it's new/file"; stratafs umount "it's new"
            (eval "$(tail -1 "it's new/NOT-MOUNTED.txt")"; same "$(ls)" file)
            same "$(stat -c %s "it's new.stratafs")" $((64 << 20)); test ! -e "it's new.orig"
        "#,
        ]
        .concat());
    });
}

#[test]
fn a_shell_that_was_in_the_directory_cannot_edit_the_old_copy() {
    as_ordinary_user(|| {
        Sandbox::empty().sh(&[
            PROJECT,
            r#"
            top=$PWD; cd project/src
            [[ $(stratafs init .. 2>&1) == *"(pid $$) is still in the old directory"*"cd $top/project/src"* ]]
            for file in new deep/file ../link; do fails 1 'No such file' touch "$file"; done
            fails 1 'enter it again' stratafs snapshot
            cd "$PWD"; stratafs snapshot
            same "$(describe "$top/project.orig")" "$before"; same "$(describe "$top/project")" "$before"
        "#,
        ]
        .concat());
    });
}

#[test]
fn a_failure_leaves_the_directory_as_it_was_and_nothing_beside_it() {
    as_ordinary_user(|| {
        Sandbox::empty().sh(&[
            PROJECT,
            r#"
            untouched() { same "$(describe project)" "$before"; same "$(ls -A)" 'mnt\nproject'; }
            fails 1 'project.stratafs: .*small' stratafs init project --size 1M; untouched
            fails 1 'not a directory' stratafs init project/link; untouched
            fails 1 'cannot make the image here' stratafs init /usr/project; untouched
            fails 1 'fusermount3' env PATH=/nowhere "$(command -v stratafs)" init project; untouched
            (exec 3>> project/link; fails 1 'link: is open for writing in bash' stratafs init project); untouched
            mkdir project.orig; fails 1 'project.orig: exists' stratafs init project; rmdir project.orig
            chmod 0 project/sparse; fails 1 'sparse: Permission denied' stratafs init project
            chmod 644 project/sparse; untouched
            fails 2 'has no image' stratafs mount project

            # Stopped in mid-copy, it sees a change that is made meanwhile, and a kill leaves nothing.
            head -c 100M /dev/urandom > project/large; before=$(describe project)
            stop_in_copy() {
                stratafs init project 2> mnt/errors &
                until ls -l /proc/$!/fd 2>&1 | grep project/large > /dev/null; do kill -0 $!; done
                kill -STOP $!
            }
            stop_in_copy; kill -KILL $!; wait $! || true; untouched
            stop_in_copy; touch project/link; before=$(describe project); kill -CONT $!
            wait $! && exit 1; grep -q 'changed during the copy' mnt/errors; untouched
        "#,
        ]
        .concat());
    });
}

#[test]
fn the_image_keeps_up_with_a_disk_that_is_enlarged() {
    as_root(|| {
        Sandbox::empty().sh(r#"
            mount -t tmpfs -o size=64M tmpfs mnt
            mkdir -p mnt/a/inner; mount -t tmpfs tmpfs mnt/a/inner
            fails 1 'inner: is a mount point inside' stratafs init mnt/a
            umount mnt/a/inner
            stratafs init mnt/a; stratafs init mnt/b --size 32M; stratafs umount mnt/a; stratafs umount mnt/b
            mount -o remount,size=256M mnt
            stratafs mount mnt/a; stratafs mount mnt/b
            head -c 100M /dev/urandom > mnt/a/large
            same "$(stat -c %s mnt/{a,b}.stratafs)" "$((256 << 20))\n$((32 << 20))"
            stratafs grow mnt/b +8m; same "$(stat -c %s mnt/b.stratafs)" $((40 << 20))
        "#);
    });
}

#[test]
fn create_makes_the_mount_point_and_fills_the_image_once() {
    as_ordinary_user(|| {
        Sandbox::empty().sh(&[
            PROJECT,
            r#"
            fails 1 'nowhere: No such file' stratafs mount data.img a/b --create 64M --from nowhere
            fails 2 'create' stratafs mount data.img mnt --from project
            same "$(ls)" 'mnt\nproject'
            stratafs mount data.img a/b --create 64M --from project; same "$(describe a/b)" "$before"
            rm a/b/link; stratafs umount a/b
            stratafs mount data.img a/b --create 64M --from project; test ! -e a/b/link
        "#,
        ]
        .concat());
    });
}
