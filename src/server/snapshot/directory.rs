//! A node's data directory: which snapshots it holds, which it ought to, and whether the node last
//! stopped cleanly.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::file::{EXTENSION, Fault, Reader, UNFINISHED, Writer};
use crate::rule::Rule;
use crate::server::host::Disk;
use crate::store::{Cover, Stock};

/// This file is there from a node's start until its last snapshots are written.
pub(super) const RUNNING: &str = "running";
/// The latest era, and then the names of the snapshots, one to a line. So a missing snapshot is
/// noticed, and cannot outrank those that are written without it.
pub(super) const MANIFEST: &str = "manifest";
const ERA_PREFIX: &str = "era ";
const MAX_MANIFEST_BYTES: u64 = 16 << 20;

pub struct Directory<D> {
    disk: D,
    path: PathBuf,
    /// All that the last run acknowledged is in a snapshot, or there was no last run.
    pub(super) was_clean: bool,
    /// As it was found at the start.
    stock: Cell<Stock>,
    files: RefCell<BTreeMap<PathBuf, Known>>,
    /// The latest era that the node has seen in a column, in this run or an earlier one.
    era: Cell<u64>,
    refused: Cell<u64>,
    missing: Cell<u64>,
    /// Files are missing that a restore may yet need.
    pub(super) has_gap: Cell<bool>,
}

struct Known {
    covers: Vec<Cover>,
    /// It was written or read through in this run.
    is_verified: bool,
}

impl<D: Disk> Directory<D> {
    /// It must come before any write is taken, or a crash would pass for a clean stop.
    pub async fn mark_running(disk: D, path: &Path) -> Result<Directory<D>> {
        let marking = async {
            let was_clean = !disk.exists(&path.join(RUNNING))?;
            if was_clean {
                disk.create(&path.join(RUNNING)).await?;
            } else {
                // Better to learn now that the directory cannot be written.
                let probe = path.join(RUNNING).with_extension(UNFINISHED);
                disk.remove_now(&probe);
                disk.create(&probe).await?;
            }
            disk.sync_directory(path).await.map(|()| was_clean)
        };
        let was_clean =
            marking.await.with_context(|| format!("--data-dir: cannot write to {path:?}"))?;
        let (stock, files, era, refused, missing, has_gap) = Default::default();
        Ok(Directory {
            disk,
            path: path.to_owned(),
            was_clean,
            stock,
            files,
            era,
            refused,
            missing,
            has_gap,
        })
    }

    /// Reads each file's summary, and clears away those that a crash left unfinished.
    pub(super) async fn survey(&self, cluster: &str) -> Result<()> {
        let paths = self.disk.list(&self.path);
        for path in paths.with_context(|| format!("cannot list {:?}", self.path))? {
            if path.extension() == Some(UNFINISHED.as_ref()) {
                self.disk.remove_now(&path);
            } else if path.extension() == Some(EXTENSION.as_ref()) {
                match Reader::open(self.disk.clone(), &path).await.map(|reader| reader.summary) {
                    Ok(summary) if summary.cluster == cluster => {
                        let known = Known { covers: summary.covers, is_verified: false };
                        self.files.borrow_mut().insert(path, known);
                    }
                    Ok(summary) => self.refuse(&path, &Fault::Cluster(summary.cluster)),
                    Err(fault) => self.refuse(&path, &fault),
                }
            }
        }
        self.take_stock().await;
        Ok(())
    }

    async fn take_stock(&self) {
        let manifest = self.read_manifest().await;
        let mut lines = manifest.iter().flat_map(|it| it.split(|&byte| byte == b'\n')).peekable();
        let parse_era = |line| str::from_utf8(line).ok()?.strip_prefix(ERA_PREFIX)?.parse().ok();
        self.era.set(lines.next_if_map(|line| parse_era(line).ok_or(line)).unwrap_or(0));
        for name in lines.filter(|name| !name.is_empty()) {
            let path = self.path.join(OsStr::from_bytes(name));
            if !self.disk.exists(&path).unwrap_or(false) {
                self.note_missing(&path);
            }
        }
        let has_files = !self.files.borrow().is_empty() || self.refused() > 0;
        self.stock.set(match manifest {
            _ if has_files => Stock::Intact,
            Some(_) => Stock::Empty,
            None => Stock::New,
        });
        if self.stock.get() == Stock::New {
            tracing::warn!(
                "the data directory {:?} is new: unless this is the node's first start, its \
                 snapshots are lost",
                self.path
            );
        }
        if manifest.is_none() {
            self.write_manifest().await;
        }
    }

    async fn read_manifest(&self) -> Option<Vec<u8>> {
        let (file, len_bytes) = self.disk.open(&self.path.join(MANIFEST)).await.ok()??;
        self.disk.read(&file, 0, len_bytes.min(MAX_MANIFEST_BYTES)).await.ok()
    }

    /// The latest era that this node knows of.
    pub(super) fn era(&self) -> u64 {
        let files = self.files.borrow();
        files.values().flat_map(|it| &it.covers).map(|it| it.era).fold(self.era.get(), u64::max)
    }

    /// Keeps the era of a column whose files may all be on other nodes.
    pub(super) async fn note_era(&self, era: u64) {
        if era > self.era.get() && Rule::KeepEra.holds() {
            self.era.set(era);
            self.write_manifest().await;
        }
    }

    /// It matters only once files are missing, so a failure costs no snapshot.
    async fn write_manifest(&self) {
        let mut lines = format!("{ERA_PREFIX}{}\n", self.era.get()).into_bytes();
        for name in self.files.borrow().keys().filter_map(|path| path.file_name()) {
            if !name.as_bytes().contains(&b'\n') {
                lines.extend([name.as_bytes(), b"\n"].concat());
            }
        }
        let path = self.path.join(MANIFEST);
        let writing = async {
            let mut writer = Writer::create_plain(self.disk.clone(), path.clone()).await?;
            writer.append(lines).await?;
            writer.commit().await
        };
        if let Err(error) = writing.await {
            tracing::warn!("cannot write {path:?}: {error}");
        }
    }

    /// A name for a new file. No file is ever written over, least of all one that was refused.
    pub(super) fn name(&self, group: u32, mark: u64) -> PathBuf {
        let name = |n: u32| {
            let suffix = if n == 0 { String::new() } else { format!("-{n}") };
            self.path.join(format!("{mark}-group-{group}{suffix}.{EXTENSION}"))
        };
        let is_free = |path: &PathBuf| !self.disk.exists(path).unwrap_or(false);
        (0..).map(name).find(is_free).expect("some name is free")
    }

    pub(super) async fn create(&self, path: &Path) -> io::Result<Writer<D>> {
        Writer::create(self.disk.clone(), path.to_owned()).await
    }

    /// Notes a file that has just been written.
    pub(super) async fn add(&self, path: PathBuf, covers: Vec<Cover>) {
        self.files.borrow_mut().insert(path, Known { covers, is_verified: true });
        self.write_manifest().await;
    }

    /// The files that may be sound.
    pub(super) fn files(&self) -> Vec<(PathBuf, Vec<Cover>)> {
        self.files.borrow().iter().map(|(path, it)| (path.clone(), it.covers.clone())).collect()
    }

    /// Opens a file of which every block is sound, or else refuses it.
    pub(super) async fn read(&self, path: &Path) -> Option<Reader<D>> {
        let is_verified = self.files.borrow().get(path)?.is_verified;
        let reading = async {
            let mut reader = Reader::open(self.disk.clone(), path).await?;
            if !is_verified {
                reader.verify().await?;
            }
            Ok(reader)
        };
        let reader = reading.await.inspect_err(|fault| self.retract(path, fault)).ok()?;
        self.files.borrow_mut().get_mut(path)?.is_verified = true;
        Some(reader)
    }

    /// Gives up a file that had seemed sound.
    pub(super) fn retract(&self, path: &Path, fault: &Fault) {
        let was_known = self.files.borrow_mut().remove(path).is_some();
        match fault {
            _ if !was_known => {}
            Fault::Unreadable(error) if error.kind() == io::ErrorKind::NotFound => {
                self.note_missing(path);
            }
            _ => self.refuse(path, fault),
        }
    }

    fn refuse(&self, path: &Path, fault: &Fault) {
        tracing::error!("refusing the snapshot {path:?}, and leaving it as it is: {fault}");
        self.refused.update(|refused| refused + 1);
    }

    fn note_missing(&self, path: &Path) {
        tracing::warn!("the snapshot {path:?} is missing, so a restore may lose keys");
        self.missing.update(|missing| missing + 1);
        self.has_gap.set(true);
    }

    pub(super) fn refused(&self) -> u64 {
        self.refused.get()
    }

    pub(super) fn missing(&self) -> u64 {
        self.missing.get()
    }

    /// `has_served`: the node has seen the cluster serve in this run.
    pub(super) fn stock(&self, has_served: bool) -> Stock {
        match (self.has_gap.get(), has_served) {
            (true, _) => Stock::Incomplete,
            (false, true) => Stock::Intact,
            (false, false) => self.stock.get(),
        }
    }

    /// Whether a restore from here need not wait for the clients that the files list.
    pub(super) fn is_clean(&self) -> bool {
        self.was_clean && self.refused() == 0
    }

    /// Removes files that later ones have replaced, but for those that turn out to be damaged.
    pub(super) async fn remove(&self, replaced: Vec<PathBuf>) {
        let mut doomed = Vec::new();
        for path in replaced {
            if !self.disk.exists(&path).unwrap_or(true) || self.read(&path).await.is_some() {
                self.files.borrow_mut().remove(&path);
                doomed.push(path);
            }
        }
        if !doomed.is_empty() {
            self.write_manifest().await;
        }
        for path in doomed {
            match self.disk.remove(&path).await {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    tracing::warn!("cannot remove the old snapshot {path:?}: {error}");
                }
                _ => {}
            }
        }
    }

    pub(super) async fn mark_clean(&self) -> io::Result<()> {
        self.disk.remove(&self.path.join(RUNNING)).await?;
        self.disk.sync_directory(&self.path).await
    }
}
