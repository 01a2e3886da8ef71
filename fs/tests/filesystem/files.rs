//! Files by path, and as streams of bytes.

use std::io::{ErrorKind as IoKind, Read, Seek, SeekFrom, Write};

use stratafs_fs::*;

use crate::image::*;

#[test]
fn a_path_is_looked_up_without_following_symlinks() {
    on_both(|image| {
        let main = image.main().run("mkdir d; put d/f x; symlink link d");
        let find = |path: &str| image.lookup_path(main.handle, path.as_bytes()).map(|found| found.map(|it| it.node));
        for path in ["d/f", "/d/f", "./d//f", "d/../d/f", "../d/f"] {
            assert_eq!(find(path).unwrap(), Some(main.node("d/f")), "{path}");
        }
        assert_eq!(find("").unwrap(), Some(main.root()));
        assert_eq!(find("link").unwrap(), Some(main.node("link")));
        assert_eq!(find("d/missing/f").unwrap(), None);
        assert_eq!([errno(find("link/f")), errno(find("d/f/g"))], [libc::ENOTDIR; 2]);
        assert_eq!(errno(find(&"x".repeat(256))), libc::ENAMETOOLONG);
    });
}

#[test]
fn a_file_reads_writes_and_seeks() {
    on_both(|image| {
        let (main, bytes) = (image.main().run("mkdir d; put d/f old-and-long"), noise(1, 3 * MIB));
        let mut file = image.create_file(main.handle, b"d/f", 0o644, ROOT).unwrap();
        assert_eq!(main.get("d/f"), b"");
        file.write_all(&bytes).unwrap();
        assert_eq!(file.seek(SeekFrom::End(2)).unwrap(), 3 * MIB + 2);
        file.write_all(b"end").unwrap();
        assert_eq!(file.seek(SeekFrom::Current(-(4 * MIB as i64))).unwrap_err().kind(), IoKind::InvalidInput);

        let (snapshot, mut read) = (main.snapshot("s"), Vec::new());
        let mut frozen = image.open_file(snapshot.handle, b"d/f").unwrap();
        frozen.read_to_end(&mut read).unwrap();
        assert!(read == [&bytes[..], b"\0\0end"].concat());
        let refusal = frozen.write(b"x").unwrap_err();
        assert_eq!((refusal.kind(), Error::from(refusal).errno()), (IoKind::ReadOnlyFilesystem, libc::EROFS));
        assert_eq!(errno(image.open_file(main.handle, b"d")), libc::EISDIR);
        assert_eq!(errno(image.create_file(main.handle, b"missing/f", 0o644, ROOT)), libc::ENOENT);
    });
}
