use std::ffi::OsStr;
use std::fs::FileTimes;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{CWD, FileType, Mode, XattrFlags};
use stratafs_fs::{Attributes, Kind, MAIN_BRANCH, Timestamp};
use tempfile::TempDir;

use super::*;

struct Scene {
    _directory: TempDir,
    image: PathBuf,
    tree: PathBuf,
    options: Options,
}

impl Scene {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let (image, tree) = (directory.path().join("image"), directory.path().join("tree"));
        fs::create_dir(&tree).unwrap();
        let options = Options { size_bytes: Some(MIN_IMAGE_BYTES), from: Some(tree.clone()), ..Options::default() };
        Self { _directory: directory, image, tree, options }
    }

    fn create(&self) -> Result<Summary, String> {
        create(&self.image, &self.options, &|_| ControlFlow::Continue(())).map_err(|error| error.to_string())
    }

    fn open(&self) -> Filesystem {
        let device = Arc::new(FileDevice::open(&self.image, false).unwrap());
        Filesystem::open(Engine::open(device, &stratafs_fs::engine_options()).unwrap(), Default::default()).unwrap()
    }
}

fn find(filesystem: &Filesystem, path: impl AsRef<Path>) -> Option<Attributes> {
    let root = filesystem.attributes(filesystem.version_named(MAIN_BRANCH).unwrap()?.handle.root()).unwrap();
    path.as_ref().iter().try_fold(root, |directory, name| filesystem.lookup(directory.node, name.as_bytes()).unwrap())
}

#[test]
fn an_empty_image_is_sparse_and_its_root_belongs_to_the_caller() {
    let mut scene = Scene::new();
    (scene.options.from, scene.options.size_bytes) = (None, Some(10 << 30));
    assert_eq!(scene.create().unwrap().size_bytes, 10 << 30);
    assert!(scene.image.metadata().unwrap().blocks() * 512 < 100 << 20);
    let root = find(&scene.open(), "").unwrap();
    assert_eq!((root.uid, root.gid, root.mode), (geteuid().as_raw(), getegid().as_raw(), 0o755));
}

#[test]
fn a_copy_keeps_links_holes_attributes_and_times() {
    let scene = Scene::new();
    let at = |path: &str| scene.tree.join(path);
    let odd_name = OsStr::from_bytes(b"\xff\n");
    let large: Vec<u8> = (0..3_000_000_u32).map(|index| (index % 251) as u8).collect();
    fs::create_dir(at("directory")).unwrap();
    fs::write(at("directory/large"), &large).unwrap();
    fs::write(scene.tree.join(odd_name), "odd").unwrap();
    fs::hard_link(at("directory/large"), at("link")).unwrap();
    symlink("nowhere", at("symlink")).unwrap();
    rustix::fs::mknodat(CWD, at("fifo"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    let sparse = File::create(at("sparse")).unwrap();
    sparse.write_all_at(b"island", 1 << 30).unwrap();
    sparse.set_len(2 << 30).unwrap();
    rustix::fs::setxattr(at("link"), "user.colour", b"blue", XattrFlags::empty()).unwrap();
    for (path, mode) in [("link", 0o4751), ("directory", 0o2750)] {
        fs::set_permissions(at(path), PermissionsExt::from_mode(mode)).unwrap();
        let times = FileTimes::new().set_modified(UNIX_EPOCH + Duration::new(1234, 5678));
        File::open(at(path)).unwrap().set_times(times).unwrap();
    }

    assert_eq!(scene.create().unwrap().copied.files, 7);
    let filesystem = scene.open();
    let get = |path: &str| find(&filesystem, path).unwrap();
    let (file, directory, sparse) = (get("directory/large"), get("directory"), get("sparse"));
    let mtime = Timestamp { seconds: 1234, nanos: 5678 };
    assert_eq!((file.node, file.links, file.mode, file.mtime), (get("link").node, 2, 0o4751, mtime));
    assert_eq!((directory.mode, directory.mtime), (0o2750, mtime));
    assert!(filesystem.read(file.node, 0, 4 << 20).unwrap()[..] == large[..]);
    assert_eq!(filesystem.xattr(file.node, b"user.colour").unwrap().unwrap(), b"blue");
    assert_eq!(filesystem.read_link(get("symlink").node).unwrap(), b"nowhere");
    assert_eq!(get("fifo").kind, Kind::Fifo);
    assert_eq!(find(&filesystem, odd_name).unwrap().size, 3);
    assert_eq!((sparse.size, filesystem.seek_data(sparse.node, 0).unwrap()), (2 << 30, 1 << 30));
    assert_eq!(&filesystem.read(sparse.node, 1 << 30, 6).unwrap()[..], b"island");
}

#[test]
fn an_image_inside_the_directory_is_not_copied_into_itself() {
    let mut scene = Scene::new();
    scene.image = scene.tree.join("image");
    assert_eq!(scene.create().unwrap().copied, Progress::default());
}

#[test]
fn a_directory_that_does_not_fit_leaves_no_image() {
    let scene = Scene::new();
    fs::write(scene.tree.join("large"), vec![1; MIN_IMAGE_BYTES as usize]).unwrap();
    assert!(scene.create().unwrap_err().contains("larger --size"));
    assert!(!scene.image.exists());
    File::create(&scene.image).unwrap().set_len(4096).unwrap();
    assert!(scene.create().unwrap_err().contains("larger --size"));
    assert_eq!(fs::read(&scene.image).unwrap(), [0; 4096]);
}

#[test]
fn a_refusal_leaves_existing_data_alone() {
    type Spoil = fn(&mut Scene);
    let cases: [(Spoil, &str); 6] = [
        (|scene| scene.options.force = false, "--force"),
        (|scene| scene.options.size_bytes = Some(4096), "too small"),
        (|scene| scene.options.format.label = "x".repeat(5000), "label"),
        (|scene| scene.options.from = Some(scene.tree.join("missing")), "missing: No such file or directory"),
        (|scene| fs::write(scene.tree.join("large"), vec![1; 33 << 20]).unwrap(), "too small for 33 MiB"),
        (|scene| fs::create_dir(scene.tree.join(".snapshots")).unwrap(), ".snapshots: this name is reserved"),
    ];
    for (spoil, cause) in cases {
        let mut scene = Scene::new();
        fs::write(&scene.image, "precious").unwrap();
        scene.options.force = true;
        spoil(&mut scene);
        let error = scene.create().unwrap_err();
        assert!(error.contains(cause), "{error}");
        assert_eq!(fs::read(&scene.image).unwrap(), b"precious");
    }
}

#[test]
fn holes_links_and_the_old_image_do_not_count_against_the_size() {
    let mut scene = Scene::new();
    (scene.image, scene.options.force) = (scene.tree.join("image"), true);
    fs::write(&scene.image, vec![1; MIN_IMAGE_BYTES as usize]).unwrap();
    let sparse = File::create(scene.tree.join("sparse")).unwrap();
    sparse.write_all_at(&vec![1; 4 << 20], 1 << 30).unwrap();
    (0..10).for_each(|number| fs::hard_link(scene.tree.join("sparse"), scene.tree.join(number.to_string())).unwrap());
    assert_eq!(scene.create().unwrap().copied.bytes, 4 << 20);
}

#[test]
fn force_replaces_an_image_unless_it_is_in_use() {
    let mut scene = Scene::new();
    fs::write(scene.tree.join("old"), "old").unwrap();
    scene.create().unwrap();
    (scene.options.force, scene.options.from) = (true, None);
    let in_use = scene.open();
    scene.create().unwrap_err();
    assert!(find(&in_use, "old").is_some());
    drop(in_use);
    scene.create().unwrap();
    assert!(find(&scene.open(), "old").is_none());
}

#[test]
fn an_error_keeps_its_cause() {
    let scene = Scene::new();
    fs::remove_dir(&scene.tree).unwrap();
    let error = create(&scene.image, &scene.options, &|_| ControlFlow::Continue(())).unwrap_err();
    let cause = std::error::Error::source(&error).unwrap().downcast_ref::<std::io::Error>().unwrap();
    assert_eq!(cause.kind(), std::io::ErrorKind::NotFound);
    assert!(error.to_string().ends_with("tree: No such file or directory"), "{error}");
}

#[test]
fn a_cancelled_copy_leaves_no_image() {
    let scene = Scene::new();
    let error = create(&scene.image, &scene.options, &|_| ControlFlow::Break(())).unwrap_err();
    assert!(error.to_string().contains("cancelled"));
    assert!(!scene.image.exists());
}

#[test]
fn an_image_that_was_never_finished_does_not_open() {
    let scene = Scene::new();
    let device = Arc::new(FileDevice::create(&scene.image, scene.options.size_bytes, false).unwrap());
    format(device.clone(), &scene.options).unwrap().close().unwrap();
    let opened = Filesystem::open(Engine::open(device, &stratafs_fs::engine_options()).unwrap(), Default::default());
    assert!(opened.err().unwrap().to_string().contains("did not finish"));
}
