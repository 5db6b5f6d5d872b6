//! The machine's own file system, through the control thread's io_uring.

use std::fs::{self, DirBuilder, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, bail};
use tokio_uring::buf::BoundedBuf;
use tokio_uring::fs::{File, OpenOptions};

use super::directory::{MANIFEST, RUNNING};
use super::file::EXTENSION;
use crate::server::host::Disk;

#[derive(Clone, Default)]
pub struct LocalDisk {
    _lock: Option<Rc<fs::File>>,
}

impl LocalDisk {
    /// Creates a data directory if need be, and keeps other processes out of it.
    pub fn lock(directory: &Path) -> Result<LocalDisk> {
        let lock = lock(directory).with_context(|| format!("--data-dir: cannot use {directory:?}"));
        Ok(LocalDisk { _lock: Some(Rc::new(lock?)) })
    }
}

impl Disk for LocalDisk {
    type File = File;

    fn list(&self, directory: &Path) -> io::Result<Vec<PathBuf>> {
        list(directory)
    }

    fn exists(&self, path: &Path) -> io::Result<bool> {
        path.try_exists()
    }

    async fn create(&self, path: &Path) -> io::Result<File> {
        OpenOptions::new().write(true).create_new(true).mode(0o600).open(path).await
    }

    async fn open(&self, path: &Path) -> io::Result<Option<(File, u64)>> {
        // Opening anything else might block.
        let metadata = fs::metadata(path)?;
        if !metadata.is_file() {
            return Ok(None);
        }
        Ok(Some((File::open(path).await?, metadata.len())))
    }

    async fn read(&self, file: &File, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        if len == 0 {
            return Ok(Vec::new());
        }
        // A damaged length must not end the process.
        let mut buffer = Vec::new();
        buffer.try_reserve_exact(len as usize)?;
        let (read, buffer) = file.read_exact_at(buffer.slice(..len as usize), offset).await;
        read.map(|()| buffer.into_inner())
    }

    async fn write(&self, file: &File, offset: u64, bytes: Vec<u8>) -> io::Result<Vec<u8>> {
        let (written, bytes) = file.write_all_at(bytes, offset).await;
        written.map(|()| bytes)
    }

    async fn sync(&self, file: &File) -> io::Result<()> {
        file.sync_all().await
    }

    async fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        tokio_uring::fs::rename(from, to).await
    }

    async fn remove(&self, path: &Path) -> io::Result<()> {
        tokio_uring::fs::remove_file(path).await
    }

    fn remove_now(&self, path: &Path) {
        let _ = fs::remove_file(path);
    }

    async fn sync_directory(&self, directory: &Path) -> io::Result<()> {
        File::open(directory).await?.sync_all().await
    }
}

/// Moves the snapshots of every `node-*` directory beside those that are `kept` into the first of
/// them, so that a local cluster can start with fewer nodes than it stopped with.
pub fn gather_orphans(kept: &[PathBuf]) -> Result<()> {
    let Some(parent) = kept.first().and_then(|first| first.parent()) else { return Ok(()) };
    let is_orphan = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with("node-") && path.is_dir() && !kept.contains(path)
    };
    let heir = lock(&kept[0])?;
    for orphan in list(parent)?.into_iter().filter(is_orphan) {
        let _lock = lock(&orphan)?;
        for path in list(&orphan)? {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            if name == RUNNING {
                fs::rename(&path, kept[0].join(RUNNING))?;
            } else if name == MANIFEST {
                // Its files have only moved, should the node come back.
                fs::write(&path, "")?;
            } else if path.extension() == Some(EXTENSION.as_ref()) {
                let from = orphan.file_name().unwrap_or_default().to_string_lossy();
                fs::rename(&path, kept[0].join(format!("{from}-{name}")))?;
            }
        }
    }
    Ok(heir.sync_all()?)
}

fn lock(path: &Path) -> Result<fs::File> {
    let missing: Vec<_> = path.ancestors().take_while(|path| !path.exists()).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    for parent in missing.into_iter().filter_map(Path::parent) {
        fs::File::open(parent)?.sync_all()?;
    }
    let directory = fs::File::open(path)?;
    match directory.try_lock() {
        Ok(()) => Ok(directory),
        Err(TryLockError::WouldBlock) => bail!("another process keeps its snapshots in {path:?}"),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

fn list(path: &Path) -> io::Result<Vec<PathBuf>> {
    fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect()
}
