//! What only root can set up: other users, loop devices, the helpers of mount(8), a machine without FUSE.

use stratafs_tests::mount::{Sandbox, as_root, as_stranger};

#[test]
fn with_allow_other_permissions_hold_in_every_version_and_only_the_owner_manages_them() {
    as_root(|| {
        let sandbox = Sandbox::mounted("--size 64M", "allow_other,suid");
        sandbox.sh("
            cd mnt; echo text | tee public secret written allocated truncated
            chmod 600 secret; chmod 6777 written allocated truncated; chmod 777 .
            touch program; chmod 6755 program
            stratafs snapshot . s; stratafs clone . b");
        as_stranger(|| {
            sandbox.sh(r#"
                cd mnt
                for version in . .snapshots/s .branches/b; do
                    cat $version/public; fails 1 denied cat $version/secret
                done
                fails 1 denied mkdir .snapshots/mine
                fails 1 denied rmdir .snapshots/s
                fails 1 denied mv .branches/b .branches/c
                for command in 'snapshot .' 'delete .snapshots/s' 'send .snapshots/s' 'diff . .branches/b' 'scrub .'; do
                    fails 1 "only root and the mount's owner" stratafs $command
                done
                fails 1 'not permitted' chown : program; same "$(stat -c %a program)" 6755
                echo more >> written; fallocate -l 9000 allocated; truncate -s 1 truncated
                same "$(stat -c %a written allocated truncated)" '777\n777\n777'
                touch mine; same "$(stat -c %u mine)" "$(id -u)"
            "#);
        });
        sandbox.remount();
        as_stranger(|| drop(sandbox.sh("fails 1 denied cat mnt/public")));
        sandbox.finish();
    });
}

#[test]
fn block_devices_of_either_sector_size_format_mount_and_grow() {
    as_root(|| {
        for sector_bytes in [512, 4096] {
            Sandbox::empty().sh(&format!(
                r#"
                truncate -s 64M disk; device=$(losetup --find --show --sector-size {sector_bytes} disk)
                trap 'losetup -d "$device"' EXIT
                fails 1 'only' stratafs mkfs "$device" --size 1G
                stratafs mkfs "$device"; fails 1 --force stratafs mkfs "$device"
                stratafs mount "$device" mnt
                fails 1 'enlarge it first' stratafs grow mnt 128M
                truncate -s 128M disk; losetup -c "$device"; stratafs grow mnt 128M
                seq 9000000 | tee numbers > mnt/numbers
                stratafs umount mnt; stratafs fsck -n --data "$device"
                stratafs mount "$device" mnt; cmp numbers mnt/numbers
                rm mnt/numbers; stratafs sync mnt --reclaim; stratafs umount mnt
                (( $(du -m disk | cut -f 1) < 32 ))
                "#
            ));
        }
    });
}

#[test]
fn mkfs_fsck_mount_and_fstab_reach_the_helpers() {
    as_root(|| {
        Sandbox::empty().sh(r#"
            mkdir helpers
            for name in mkfs fsck mount mount.fuse; do ln -s "$(type -p stratafs)" helpers/$name.stratafs; done
            mount -t overlay overlay -o "lowerdir=$PWD/helpers:$(realpath /sbin)" /sbin
            truncate -s 64M data.img
            mkfs -t stratafs data.img; fsck -t stratafs -n "$PWD/data.img"
            echo "$PWD/data.img $PWD/mnt stratafs defaults,nofail,noexec,x-note,cache=16M 0 2" > fstab
            mount -T fstab "$PWD/mnt"
            same "$(findmnt -no SOURCE,FSTYPE,VFS-OPTIONS mnt)" "$(pwd -P)/data.img fuse.stratafs rw,noexec,noatime"
            echo kept > mnt/file
            mount -o remount,ro mnt; fails 1 Read-only touch mnt/file
            fails 1 read-only stratafs snapshot mnt
            stratafs mount data.img mnt -o remount,rw; stratafs snapshot mnt
            umount mnt
            fails 1 'not the mount point' stratafs mount data.img mnt -o remount,ro
            stratafs mount data.img mnt -o ro; fails 1 'mount it again' stratafs mount data.img mnt -o remount,rw
            stratafs umount mnt
            mount -t fuse.stratafs -o nosubtype "$PWD/data.img" mnt
            same "$(findmnt -no FSTYPE mnt; cat mnt/file)" 'fuse\nkept'
            stratafs umount mnt
        "#);
    });
}

#[test]
fn without_the_fuse_device_mount_says_so_and_makes_no_image() {
    as_root(|| {
        Sandbox::empty().sh("
            mount -t tmpfs tmpfs /dev; mknod /dev/null c 1 3
            fails 1 '/dev/fuse.*modprobe' stratafs mount data.img mnt --create 64M
            test ! -e data.img");
    });
}

#[test]
fn a_full_host_is_named_as_the_cause_and_nothing_synced_is_lost() {
    as_root(|| {
        Sandbox::empty().sh(r#"
            mkdir host; mount -t tmpfs -o size=24M tmpfs host
            stratafs mount host/data.img mnt --create 256M
            seq 100000 | tee numbers > mnt/numbers; sync mnt/numbers
            if dd if=/dev/urandom of=mnt/fill bs=1M count=40 conv=fsync; then false; fi
            stratafs status mnt | grep -c 'host filesystem'
            fails 1 Read-only tee -a mnt/numbers
            fails 1 'host filesystem' stratafs umount mnt
            mount -o remount,size=100M host
            stratafs fsck -n --data host/data.img
            stratafs mount host/data.img mnt; cmp numbers mnt/numbers; stratafs umount mnt
        "#);
    });
}
