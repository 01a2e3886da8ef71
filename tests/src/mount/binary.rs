//! Finds the `stratafs` binary.

use std::cell::OnceCell;
use std::env;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

thread_local! {
    /// Where the binary is for a thread whose user may not enter the build directory.
    pub(super) static REACHABLE: OnceCell<PathBuf> = const { OnceCell::new() };
}

/// Cargo does not build one package's binary for the tests of another, so this asks it to.
static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(path) = env::var_os("STRATAFS_BIN") {
        return std::path::absolute(path).unwrap();
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR")).args(["build", "--package=stratafs", "--message-format=json"]);
    // Build scripts watch some of these variables, so inheriting a test's values would trigger rebuilds.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            cargo.env_remove(name);
        }
    }
    let output = cargo.args((!cfg!(debug_assertions)).then_some("--release")).output().unwrap();
    assert!(output.status.success(), "cannot build stratafs: {}", String::from_utf8_lossy(&output.stderr));
    let mut messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>();
    messages.find_map(|message| message.unwrap()["executable"].as_str().map(PathBuf::from)).unwrap()
});

/// The path of the binary: `$STRATAFS_BIN`, or else one built from this checkout in the tests' own profile.
pub fn binary() -> PathBuf {
    REACHABLE.with(|reachable| reachable.get().unwrap_or(&BUILT).clone())
}
