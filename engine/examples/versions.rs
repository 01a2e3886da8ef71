//! Makes an image in a file, clones a version, changes the clone, and scans both after reopening.
//!
//! `cargo run -p stratafs-engine --example versions`

use std::sync::Arc;

use stratafs_engine::device::FileDevice;
use stratafs_engine::{Engine, FormatOptions, Intent, OpenOptions, Result};

fn main() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("pantry.img");
    Engine::format(Arc::new(FileDevice::create(&path, Some(64 << 20), false)?), &FormatOptions::default())?;
    let open = || Engine::open(Arc::new(FileDevice::open(&path, false)?), &OpenOptions::default());

    let engine = open()?;
    let mut transaction = engine.begin(Intent::Grow { bytes: 0 })?;
    let monday = transaction.create_version();
    transaction.put(monday, b"apples", b"6")?;
    transaction.put(monday, b"bread", b"1")?;
    transaction.put(monday, b"eggs", b"12")?;
    transaction.commit()?;

    // A clone takes constant time and space. Its parent stays as it is from now on.
    let mut transaction = engine.begin(Intent::Grow { bytes: 0 })?;
    let tuesday = transaction.clone_version(monday)?;
    transaction.put(tuesday, b"apples", b"4")?;
    transaction.delete(tuesday, b"bread")?;
    transaction.commit()?;

    // Dropping the engine would close it too, but could not report an error.
    engine.close()?;
    drop(engine);

    let engine = open()?;
    for (name, version) in [("Monday", monday), ("Tuesday", tuesday)] {
        println!("{name} is version {version}:");
        let view = engine.view(version)?;
        let mut cursor = view.prefix(b"");
        while let Some((key, value)) = cursor.next()? {
            println!("  {} = {}", key.escape_ascii(), value.escape_ascii());
        }
    }
    engine.close()
}
