//! Modes, owners, times, extended attributes and ACLs.

use libc::*;
use stratafs_fs::*;

use crate::image::*;

const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";

fn acl(entries: &[(u16, u16)]) -> Vec<u8> {
    let entry =
        |&(tag, permissions): &(u16, u16)| [tag.to_le_bytes(), permissions.to_le_bytes(), [7, 0], [0, 0]].concat();
    2u32.to_le_bytes().into_iter().chain(entries.iter().flat_map(entry)).collect()
}

/// An ACL that lets one more user read and write.
fn with_user(owner: u16, mask: u16, others: u16) -> Vec<u8> {
    acl(&[(1, owner), (2, 6), (4, 5), (0x10, mask), (0x20, others)])
}

#[test]
fn a_delayed_write_leaves_the_times_that_were_set() {
    on_both(|image| {
        let (main, long_ago) = (image.main(), Timestamp { seconds: -5_000_000_000, nanos: 1 });
        let file = main.put("f", "a");
        let before = main.set("f", |set| set.mtime = Some(long_ago));
        image.write(file, 1, b"b", with(|options: &mut WriteOptions| options.delayed = true)).unwrap();
        assert_eq!((main.stat("f").mtime, main.stat("f").ctime), (long_ago, before.ctime));
        main.write("f", 2, b"c");
        assert!(main.stat("f").mtime > before.ctime);
        assert_eq!(main.stat("f").btime, before.btime);
    });
}

#[test]
fn a_changed_program_loses_its_privileges() {
    on_both(|image| {
        let main = image.main().run("put f x; chmod f 6755; xattr f security.capability c; mkdir d; chmod d 6755");
        assert_eq!(["f", "d"].map(|name| main.set(name, |set| set.uid = Some(5)).mode), [0o755, 0o6755]);
        assert_eq!(image.xattr(main.node("f"), b"security.capability").unwrap(), None);
        main.run("chmod f 6745").write("f", 0, b"y");
        assert_eq!(main.stat("f").mode, 0o6745);
        image.write(main.node("f"), 0, b"z", with(|options: &mut WriteOptions| options.clear_set_id = true)).unwrap();
        assert_eq!(main.stat("f").mode, 0o2745);
    });
}

#[test]
fn a_set_gid_directory_hands_down_its_group() {
    on_both(|image| {
        let directory = image.main().run("mkdir d; chmod d 2777").set("d", |set| set.gid = Some(9)).node;
        let made = [(b"f", Content::File), (b"d", Content::Directory)].map(|(name, content)| {
            let made = image.make(directory, name, content, 0o777, Caller::new(1, 2).with_umask(0o027)).unwrap();
            (made.uid, made.gid, made.mode)
        });
        assert_eq!(made, [(1, 9, 0o750), (1, 9, 0o2750)]);
    });
}

#[test]
fn extended_attributes_of_any_length_replace_each_other() {
    on_both(|image| {
        let file = image.main().put("f", "");
        for length in [0, 65_536, 4096, 4097, 1, 8192, 4095] {
            image.set_xattr(file, b"user.a", &noise(length, length), XattrOptions::default()).unwrap();
            assert_eq!(image.xattr(file, b"user.a").unwrap(), Some(noise(length, length)));
        }
        assert_eq!(image.xattr_names(file).unwrap(), [b"user.a"]);
        image.remove_xattr(file, b"user.a").unwrap();
        assert_eq!(errno(image.remove_xattr(file, b"user.a")), ENODATA);
        assert_eq!(image.main().run("rm f").show(), "");
    });
}

#[test]
fn extended_attributes_have_limits() {
    on_both(|image| {
        let file = image.main().put("f", "");
        let set = |name: &[u8], length, options| image.set_xattr(file, name, &vec![1; length], options);
        let any = XattrOptions::default();
        set(b"user.a", 65_536, any).unwrap();
        assert_eq!(errno(set(b"user.a", 65_537, any)), E2BIG);
        assert_eq!(errno(set(b"user.b", 65_536, any)), ENOSPC);
        assert_eq!(errno(set(&[b'u'; 256], 1, any)), ERANGE);
        assert_eq!(errno(set(b"other.b", 1, any)), EOPNOTSUPP);
        assert_eq!(errno(set(b"user.a", 1, with(|only: &mut XattrOptions| only.create_only = true))), EEXIST);
        assert_eq!(errno(set(b"user.b", 1, with(|only: &mut XattrOptions| only.replace_only = true))), ENODATA);
    });
}

#[test]
fn the_mode_and_the_access_acl_follow_each_other() {
    on_both(|image| {
        let main = image.main();
        let file = main.put("f", "");
        let set = |name, value: &[u8]| image.set_xattr(file, name, value, XattrOptions::default());
        set(ACCESS, &with_user(6, 4, 0)).unwrap();
        assert_eq!(main.stat("f").mode, 0o640);
        assert_eq!(image.xattr(main.run("chmod f 715").node("f"), ACCESS).unwrap(), Some(with_user(7, 1, 5)));
        set(ACCESS, &acl(&[(1, 4), (4, 2), (0x20, 1)])).unwrap();
        assert_eq!((main.stat("f").mode, image.xattr(file, ACCESS).unwrap()), (0o421, None));
        assert_eq!(errno(set(DEFAULT, &with_user(7, 7, 7))), EACCES);
        for invalid in
            [&[(1, 7), (2, 7), (4, 7), (0x20, 7)][..], &[(4, 7), (1, 7), (0x20, 7)], &[(1, 8), (4, 7), (0x20, 7)]]
        {
            assert_eq!(errno(set(ACCESS, &acl(invalid))), EINVAL);
        }
    });
}

#[test]
fn a_default_acl_is_inherited_in_place_of_the_umask() {
    on_both(|image| {
        let (root, caller) = (image.main().root(), ROOT.with_umask(0o077));
        image.set_xattr(root, DEFAULT, &with_user(7, 7, 5), XattrOptions::default()).unwrap();
        let file = image.make(root, b"f", Content::File, 0o666, caller).unwrap();
        assert_eq!((file.mode, image.xattr(file.node, ACCESS).unwrap()), (0o664, Some(with_user(6, 6, 4))));
        let directory = image.make(root, b"d", Content::Directory, 0o777, caller).unwrap();
        assert_eq!((directory.mode, image.xattr(directory.node, DEFAULT).unwrap()), (0o775, Some(with_user(7, 7, 5))));
    });
}

#[test]
fn a_mangled_acl_is_refused_or_stays_in_step_with_the_mode() {
    on_both(|image| {
        let (main, mut random) = (image.main(), fastrand::Rng::with_seed(3));
        let file = main.put("f", "");
        for _ in 0..2000 {
            let mut bytes = with_user(7, 5, 4);
            bytes[random.usize(..44)] = random.u8(..40);
            bytes.truncate(random.usize(1..100));
            match image.set_xattr(file, ACCESS, &bytes, XattrOptions::default()) {
                Ok(()) if bytes.len() > 4 => assert_eq!(main.stat("f").mode >> 6, u16::from(bytes[6])),
                outcome => assert!(outcome.is_ok() || errno(outcome) == EINVAL),
            }
        }
    });
}
