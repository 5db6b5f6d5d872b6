//! A node's data directory: which snapshots it holds, and whether the node last stopped cleanly.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::file::{self, EXTENSION, Fault, Reader, UNFINISHED};
use crate::store::Cover;

/// This file is there from a node's start until its last snapshots are written.
const RUNNING: &str = "running";

pub struct Directory {
    path: PathBuf,
    /// All that the last run acknowledged is in a snapshot, or there was no last run.
    pub(super) was_clean: bool,
    files: RefCell<BTreeMap<PathBuf, Known>>,
    refused: Cell<u64>,
    lock: File,
}

struct Known {
    covers: Vec<Cover>,
    /// It was written or read through in this run.
    is_verified: bool,
}

impl Directory {
    /// Creates it if need be, and keeps other processes out of it.
    pub fn open(path: &Path) -> Result<Directory> {
        let context = || format!("--data-dir: cannot use {path:?}");
        let lock = lock(path).with_context(context)?;
        let was_clean = !path.join(RUNNING).try_exists().with_context(context)?;
        let (files, refused) = Default::default();
        Ok(Directory { path: path.to_owned(), was_clean, files, refused, lock })
    }

    /// It must come before any write is taken, or a crash would pass for a clean stop.
    pub fn mark_running(&self) -> Result<()> {
        let marked = File::create(self.path.join(RUNNING)).and_then(|_| self.lock.sync_all());
        marked.with_context(|| format!("--data-dir: cannot write to {:?}", self.path))
    }

    /// Reads each file's summary, and clears away those that a crash left unfinished.
    pub(super) async fn survey(&self, cluster: &str) -> Result<()> {
        let paths = list(&self.path).with_context(|| format!("cannot list {:?}", self.path))?;
        for path in paths {
            if path.extension() == Some(UNFINISHED.as_ref()) {
                let _ = fs::remove_file(path);
            } else if path.extension() == Some(EXTENSION.as_ref()) {
                match Reader::open(&path).await.map(|reader| reader.summary) {
                    Ok(summary) if summary.cluster == cluster => {
                        self.add(path, summary.covers, false)
                    }
                    Ok(summary) => self.refuse(&path, &Fault::Cluster(summary.cluster)),
                    Err(fault) => self.refuse(&path, &fault),
                }
            }
        }
        Ok(())
    }

    /// A name for a new file. No file is ever written over, least of all one that was refused.
    pub(super) fn name(&self, group: u32, mark: u64) -> PathBuf {
        let name = |n: u32| {
            let suffix = if n == 0 { String::new() } else { format!("-{n}") };
            self.path.join(format!("{mark}-group-{group}{suffix}.{EXTENSION}"))
        };
        (0..).map(name).find(|path| !path.exists()).expect("some name is free")
    }

    pub(super) fn add(&self, path: PathBuf, covers: Vec<Cover>, is_verified: bool) {
        self.files.borrow_mut().insert(path, Known { covers, is_verified });
    }

    /// The files that may be sound.
    pub(super) fn files(&self) -> Vec<(PathBuf, Vec<Cover>)> {
        self.files.borrow().iter().map(|(path, it)| (path.clone(), it.covers.clone())).collect()
    }

    /// Opens a file of which every block is sound, or else refuses it.
    pub(super) async fn read(&self, path: &Path) -> Option<Reader> {
        let is_verified = self.files.borrow().get(path)?.is_verified;
        let reading = async {
            let mut reader = Reader::open(path).await?;
            if !is_verified {
                reader.verify().await?;
            }
            Ok(reader)
        };
        let reader = reading.await.inspect_err(|fault| self.retract(path, fault)).ok()?;
        self.files.borrow_mut().get_mut(path)?.is_verified = true;
        Some(reader)
    }

    /// Refuses a file that had seemed sound.
    pub(super) fn retract(&self, path: &Path, fault: &Fault) {
        let was_known = self.files.borrow_mut().remove(path).is_some();
        if was_known {
            self.refuse(path, fault);
        }
    }

    fn refuse(&self, path: &Path, fault: &Fault) {
        tracing::error!("refusing the snapshot {path:?}, and leaving it as it is: {fault}");
        self.refused.update(|refused| refused + 1);
    }

    pub(super) fn refused(&self) -> u64 {
        self.refused.get()
    }

    /// Whether a restore from here need not wait for clients' logs.
    pub(super) fn is_clean(&self) -> bool {
        self.was_clean && self.refused() == 0
    }

    /// Removes a file that later ones have replaced, unless it turns out to be damaged.
    pub(super) async fn remove(&self, path: &Path) {
        if !path.exists() || self.read(path).await.is_some() {
            self.files.borrow_mut().remove(path);
            match tokio_uring::fs::remove_file(path).await {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    tracing::warn!("cannot remove the old snapshot {path:?}: {error}");
                }
                _ => {}
            }
        }
    }

    pub(super) async fn mark_clean(&self) -> io::Result<()> {
        tokio_uring::fs::remove_file(self.path.join(RUNNING)).await?;
        file::sync_directory(&self.path).await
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
            } else if path.extension() == Some(EXTENSION.as_ref()) {
                let from = orphan.file_name().unwrap_or_default().to_string_lossy();
                fs::rename(&path, kept[0].join(format!("{from}-{name}")))?;
            }
        }
    }
    Ok(heir.sync_all()?)
}

fn lock(path: &Path) -> Result<File> {
    let missing: Vec<_> = path.ancestors().take_while(|path| !path.exists()).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    for parent in missing.into_iter().filter_map(Path::parent) {
        File::open(parent)?.sync_all()?;
    }
    let directory = File::open(path)?;
    match directory.try_lock() {
        Ok(()) => Ok(directory),
        Err(TryLockError::WouldBlock) => bail!("another process keeps its snapshots in {path:?}"),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

fn list(path: &Path) -> io::Result<Vec<PathBuf>> {
    fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect()
}
