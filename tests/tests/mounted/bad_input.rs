//! Each mistake gets one line that names its cause, a non-zero exit, and an untouched image.

use stratafs_tests::mount::{Sandbox, as_ordinary_user};

#[test]
fn a_bad_image_is_refused_and_left_alone() {
    Sandbox::empty().sh(r#"
        : > empty.img; seq 500000 > foreign.img; truncate -s 40M foreign.img; mkfifo fifo
        stratafs mkfs cut.img --size 64M; truncate -s 40M cut.img
        stratafs mkfs good.img --size 32M
        before=$(cksum ./*.img)
        fails 1 'no version named nope' stratafs mount good.img mnt -o version=nope
        fails 1 'missing.img: No such file.*--create' stratafs mount missing.img mnt
        fails 1 'empty.img: .*empty.*mkfs' stratafs mount empty.img mnt --create 64M
        fails 1 'foreign.img: .*stratafs' stratafs mount foreign.img mnt
        fails 1 'cut.img: .*truncated' stratafs mount cut.img mnt
        fails 1 'fifo: .*regular file' stratafs mount fifo mnt
        fails 1 'foreign.img: .*--force' stratafs mkfs foreign.img --size 64M
        fails 1 'small' stratafs mkfs foreign.img --size 1M --force
        fails 8 'foreign.img: ' stratafs fsck -y foreign.img
        fails 8 'No such file' stratafs fsck missing.img
        same "$(cksum ./*.img)" "$before"
    "#);
}

#[test]
fn a_refused_mount_makes_no_image() {
    as_ordinary_user(|| {
        Sandbox::empty().sh(r#"
            touch file
            fails 1 'nowhere: .*does not exist' stratafs mount data.img nowhere
            fails 1 'file: .*not a directory' stratafs mount data.img file --create 64M
            fails 1 'may not write' stratafs mount data.img /usr --create 64M
            fails 1 'IMAGE DIR' stratafs mount mnt data.img --create 64M
            fails 1 'small' stratafs mount data.img new --create 1M
            fails 1 'only the version main' stratafs mount data.img mnt --create 64M -o version=nope
            grep -qs ^user_allow_other /etc/fuse.conf ||
                fails 1 user_allow_other stratafs mount data.img mnt --create 64M -o allow_other
            fails 1 'size' stratafs mkfs data.img
            fails 2 'not a size' stratafs mount data.img mnt --create lots
            fails 2 'bogus: unknown' stratafs mount data.img mnt --create 64M -o bogus
            fails 2 'stratified, cow' stratafs mkfs data.img --size 64M --index lsm
            fails 2 '<DIR>' stratafs mount data.img
            fails 2 'snapshot' stratafs snapshop mnt
            fails 16 "'-y'" stratafs fsck -n -y data.img
            same "$(ls)" 'file\nmnt'
        "#);
    });
}

#[test]
fn a_mounted_image_has_one_owner() {
    let sandbox = Sandbox::mounted("--size 64M", "");
    sandbox.sh(r#"
        mkdir other; echo kept > mnt/file
        fails 1 'already mounted on .*/mnt' stratafs mount data.img other & mount=$!
        fails 1 'mounted' stratafs mkfs data.img --force & mkfs=$!
        fails 8 'mounted' stratafs fsck -y data.img
        wait $mount; wait $mkfs
        same "$(<mnt/file)" kept
    "#);
    sandbox.finish();
}

#[test]
fn mistakes_about_versions_say_what_to_do() {
    as_ordinary_user(|| {
        let sandbox = Sandbox::mounted("--size 64M", "");
        sandbox.sh(r#"
            mkdir mnt/sub other; stratafs snapshot mnt s; stratafs clone mnt b
            fails 1 'exists|taken' stratafs snapshot mnt b
            fails 1 'exists|taken' stratafs clone mnt main
            fails 1 'long|255' stratafs snapshot mnt "$(printf %0256d 0)"
            fails 1 'long' stratafs snapshot mnt "$(printf %090000d 0)"
            for name in '' . .. a/b; do fails 1 name stratafs clone mnt "$name"; done
            fails 1 'given by its path' stratafs clone s try
            fails 1 'given by its path' stratafs rollback mnt s
            fails 1 'inside the version' stratafs snapshot mnt/sub
            fails 1 'not a version' stratafs delete mnt/.snapshots
            fails 1 'stratafs list' stratafs delete mnt/.snapshots/none
            fails 1 'busy' stratafs delete mnt
            fails 1 'snapshots/s: is a snapshot.*order' stratafs rollback mnt/.snapshots/s mnt
            fails 1 'branches/b: is a branch' stratafs rollback mnt mnt/.branches/b
            fails 1 'already mounted' stratafs mount new.img mnt --create 32M; test ! -e new.img
            (ulimit -f 0; trap '' XFSZ; fails 1 'standard output' sh -c 'stratafs send mnt/.snapshots/s > stream')
            fails 1 'snapshot' stratafs send mnt
            fails 1 'not in a stratafs mount' stratafs list other
            fails 1 'not a stratafs mount' stratafs umount other
            fails 2 'often' stratafs retain mnt often
            fails 1 'cannot shrink' stratafs grow mnt 40M
            (cd mnt/sub; fails 1 'busy' stratafs umount ..)
            same "$(ls mnt/.snapshots; ls mnt/.branches)" 's\nb'

            stratafs mount other.img other --create 32M
            fails 1 'not in the same mount' stratafs diff mnt other
            mkdir other/in; [[ $(stratafs umount other/in) == unmounted*/other,* ]]
            fails 1 'no version named gone.*version=main' stratafs mount other.img other -o version=gone
        "#);
        sandbox.finish();
    });
}
