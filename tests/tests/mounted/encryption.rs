//! Encrypted images, as a user meets them.

use stratafs_tests::mount::{Sandbox, as_ordinary_user};

/// Makes `data.img` with the key file `key`. `alone` runs a command that has no terminal to ask at.
const ENCRYPTED: &str = "
    echo 'first passphrase' > key; echo other > other.key
    stratafs mkfs data.img --size 64M --label secret-label --encrypt --key-file key
    alone() { setsid --wait \"$@\"; }
";

fn run(script: &str) {
    as_ordinary_user(|| drop(Sandbox::empty().sh(&[ENCRYPTED, script].concat())));
}

#[test]
fn an_image_shows_no_data_or_names_and_survives_a_kill_and_the_loss_of_its_first_mebibyte() {
    run(r#"
        fill() {
            mkdir mnt/secret-directory; ln -s secret-target mnt/link; echo secret-inline > mnt/small
            printf 'secret-data %s\n' {1..9999} > mnt/large; setfattr -n user.secret-key -v secret-value mnt/small
            stratafs snapshot mnt secret-version; echo secret-logged > mnt/last; sync mnt/last
            kill -KILL "$(stratafs status mnt --json | grep -oP '"pid": *\K[0-9]+')"; stratafs umount mnt
        }
        found_in() { grep -aoE 'secret-[a-z]{3}' "$1" | sort -u | wc -l; }
        stratafs mkfs plain.img --size 64M --label secret-label; stratafs mount plain.img mnt; fill
        test "$(found_in plain.img)" -ge 8
        stratafs mount data.img mnt -o keyfile=key; fill
        same "$(found_in data.img)" 0

        dd if=/dev/zero of=data.img bs=1M count=1 conv=notrunc
        stratafs mount data.img mnt -o keyfile=key
        same "$(cat mnt/last; tail -n 1 mnt/.snapshots/secret-version/large)" 'secret-logged\nsecret-data 9999'
        stratafs grow mnt 200M; head -c 80M /dev/urandom > big; cp big mnt; stratafs umount mnt
        same "$(stat -c %s data.img)" $((200 << 20))
        stratafs fsck --data data.img --key-file key
        stratafs mount data.img mnt -o ro,keyfile=key; cmp big mnt/big
        stratafs status mnt | grep AES-256-XTS; stratafs umount mnt
    "#);
}

#[test]
fn a_refusal_names_its_cause_and_changes_nothing() {
    run(r#"
        before=$(cksum < data.img); echo > empty.key; stratafs mkfs plain.img --size 32M
        fails 1 'wrong passphrase' stratafs mount data.img mnt -o keyfile=other.key
        fails 8 'wrong passphrase' stratafs fsck -y data.img --key-file other.key
        fails 1 'wrong passphrase' stratafs key add data.img --key-file other.key --new-key-file other.key
        fails 1 'no terminal.*keyfile=FILE' alone stratafs mount data.img mnt
        fails 8 'no terminal.*--key-file' alone stratafs fsck -y data.img
        fails 1 'no terminal.*--new-key-file' alone stratafs key add data.img --key-file key
        fails 1 'key file missing: No such file' stratafs mount data.img mnt -o keyfile=missing
        fails 1 'key file empty.key: .*cannot be empty' stratafs mount data.img mnt --key-file empty.key
        fails 1 'key file /dev/zero: .*at most 8 MiB' stratafs mount data.img mnt -o keyfile=/dev/zero
        fails 1 'key file mnt: Is a directory' stratafs mount data.img mnt -o keyfile=mnt
        fails 2 'keyfile=: needs a path' stratafs mount data.img mnt -o keyfile=
        fails 1 'only passphrase' stratafs key remove data.img --key-file key
        fails 1 'in slot 0 already' stratafs key add data.img --key-file key --new-key-file key
        fails 1 'already holds data' stratafs mkfs data.img
        fails 1 'cannot be empty' stratafs mkfs data.img --force --encrypt --key-file empty.key
        fails 1 'no terminal' alone stratafs mkfs data.img --force --encrypt
        fails 2 '--encrypt' stratafs mkfs data.img --force --key-file key
        same "$(cksum < data.img)" "$before"
        fails 1 'not an encrypted image' stratafs mount plain.img mnt -o keyfile=key
        fails 1 'not encrypted' stratafs key list plain.img
    "#);
}

#[test]
fn init_and_the_commands_that_need_no_mount_take_a_key_file() {
    run(r#"
        mkdir project; echo secret-text > project/file
        stratafs init project --size 32M --encrypt --key-file key | grep 'project.orig, not encrypted'
        stratafs snapshot project kept; stratafs umount project
        same "$(grep -ac secret-text project.stratafs || true)" 0
        for command in list status; do fails 1 'no terminal' alone stratafs $command project.stratafs; done
        fails 1 'wrong passphrase' stratafs export project.stratafs copy --key-file other.key; test ! -e copy
        stratafs list project.stratafs --key-file key | grep kept
        stratafs status data.img --key-file key | grep secret-label
        stratafs export project.stratafs copy --version kept --key-file key; same "$(cat copy/file)" secret-text
        stratafs mount project -o keyfile=key; same "$(cat project/file)" secret-text; stratafs umount project
    "#);
}

#[test]
fn passphrases_are_added_and_removed_and_come_from_any_kind_of_file() {
    run(r#"
        stratafs mount data.img mnt -o keyfile=<(printf 'first passphrase\r\n'); echo kept > mnt/file
        fails 1 'unmount it first' stratafs key add data.img --key-file key --new-key-file other.key
        stratafs umount mnt
        head -c 64 /dev/urandom > binary.key
        printf 'first passphrase' | stratafs key add data.img --key-file - --new-key-file other.key
        stratafs key add data.img --key-file other.key --new-key-file binary.key
        same "$(stratafs key list data.img)" '0\n1\n2'
        stratafs key remove data.img --key-file key
        stratafs key remove data.img --key-file binary.key --slot 1
        same "$(stratafs key list data.img)" 2
        fails 1 'wrong passphrase' stratafs mount data.img mnt -o keyfile=key
        fails 1 'wrong passphrase' stratafs mount data.img mnt -o keyfile=other.key
        HOME=$PWD stratafs mount data.img mnt -o 'ro,keyfile=~/binary.key'; same "$(cat mnt/file)" kept
        stratafs umount mnt

        stratafs mount new.img mnt --create 32M -o keyfile=key; stratafs umount mnt
        same "$(stratafs key list new.img)" 0
    "#);
}
