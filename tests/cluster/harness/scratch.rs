//! A directory that goes away with its owner, unless the test fails.

use std::path::{Path, PathBuf};
use std::{fs, thread};

pub struct Scratch(PathBuf);

impl Scratch {
    pub fn create() -> Self {
        // Not the pid: tests in namespaces of their own all have the same.
        let name = format!("{:016x}", fastrand::u64(..));
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        fs::create_dir_all(&path).unwrap();
        Self(path)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if !thread::panicking() {
            let _ = fs::remove_dir_all(&self.0);
        }
    }
}
