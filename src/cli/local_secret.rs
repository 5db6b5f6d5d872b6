//! Where `xorcache local` leaves its secret for the same user's commands: a file per admin port.
//!
//! A process that is killed leaves its files behind, and another cluster may take its ports. So a
//! file counts only while its writer holds a lock on it.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

/// Letters, so that it reads back from a file as any secret does.
pub fn make() -> Result<[u8; 32]> {
    Ok(super::options::random()?.map(|byte| b'a' + byte % 16))
}

/// The files go when this is dropped.
#[derive(Default)]
pub struct Deposit(HashMap<PathBuf, File>);

impl Deposit {
    /// Call it only while the port is ours: any file of that name is then a dead cluster's.
    pub fn leave(&mut self, secret: &[u8], admin_address: SocketAddr) -> Result<()> {
        let path = directory()?.join(admin_address.to_string());
        let file = write_locked(&path, secret);
        let file = file.with_context(|| format!("cannot write {}", path.display()))?;
        self.0.insert(path, file);
        Ok(())
    }
}

impl Drop for Deposit {
    fn drop(&mut self) {
        let inode = |found: io::Result<fs::Metadata>| found.ok().map(|found| found.ino());
        for (path, file) in &self.0 {
            // The next cluster on that port may have left its own already.
            if inode(fs::metadata(path)) == inode(file.metadata()) {
                let _ = fs::remove_file(path);
            }
        }
    }
}

/// A new file, since whoever wrote the old one may not have let go of it yet.
fn write_locked(path: &Path, secret: &[u8]) -> io::Result<File> {
    let _ = fs::remove_file(path);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(secret)?;
    file.lock()?;
    Ok(file)
}

/// The file for the node that answers at `address`.
pub fn find(address: SocketAddr) -> Option<PathBuf> {
    let directory = directory().ok()?;
    let bound: [IpAddr; 3] =
        [address.ip(), Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
    let path = |ip| directory.join(SocketAddr::new(ip, address.port()).to_string());
    bound.into_iter().map(path).find(|path| is_held(path))
}

fn is_held(path: &Path) -> bool {
    File::open(path)
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// It depends on no variable of the environment, since those differ between one user's terminals.
fn directory() -> Result<PathBuf> {
    let user = fs::metadata("/proc/self")?.uid();
    let path = PathBuf::from(format!("/tmp/xorcache-{user}"));
    let made = DirBuilder::new().mode(0o700).create(&path);
    let found = fs::symlink_metadata(&path).map_err(|error| made.err().unwrap_or(error));
    let found = found.with_context(|| format!("cannot make {}", path.display()))?;
    let is_private = found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0;
    ensure!(is_private, "{} is not a directory of this user's alone", path.display());
    Ok(path)
}
