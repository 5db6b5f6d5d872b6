//! A machine's files, in memory. Every operation takes a moment, so a crash can fall between any two.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::control::yield_now;
use crate::server::host::Disk;

#[derive(Clone, Default)]
pub struct MemoryDisk(Rc<RefCell<Names>>);

#[derive(Default)]
struct Names {
    current: BTreeMap<PathBuf, File>,
    synced: BTreeMap<PathBuf, File>,
}

pub type File = Rc<RefCell<Contents>>;

#[derive(Default)]
pub struct Contents {
    bytes: Vec<u8>,
    synced_len: usize,
}

impl MemoryDisk {
    /// Forgets what was not synced. Names may have reached the disk before their files' bytes.
    pub fn cut_power(&self, keeps_names: bool) {
        let Names { current, synced } = &mut *self.0.borrow_mut();
        if keeps_names {
            synced.clone_from(current)
        } else {
            current.clone_from(synced)
        }
        for file in current.values() {
            let Contents { bytes, synced_len } = &mut *file.borrow_mut();
            bytes.truncate(*synced_len);
        }
    }

    /// Takes away the files that pass `test`, as an operator might.
    pub fn take(&self, mut test: impl FnMut(&Path) -> bool) -> Vec<(PathBuf, File)> {
        let Names { current, synced } = &mut *self.0.borrow_mut();
        let taken = current.extract_if(.., |path, _| test(path)).collect();
        synced.clone_from(current);
        taken
    }

    /// Puts a file back, unless another has its name by now.
    pub fn put_back(&self, path: PathBuf, file: File) {
        let Names { current, synced } = &mut *self.0.borrow_mut();
        current.entry(path).or_insert(file);
        synced.clone_from(current);
    }
}

impl Disk for MemoryDisk {
    type File = File;

    fn list(&self, _: &Path) -> io::Result<Vec<PathBuf>> {
        Ok(self.0.borrow().current.keys().cloned().collect())
    }

    fn exists(&self, path: &Path) -> io::Result<bool> {
        Ok(self.0.borrow().current.contains_key(path))
    }

    async fn create(&self, path: &Path) -> io::Result<File> {
        yield_now().await;
        if self.exists(path)? {
            return Err(ErrorKind::AlreadyExists.into());
        }
        Ok(self.0.borrow_mut().current.entry(path.to_owned()).or_default().clone())
    }

    async fn open(&self, path: &Path) -> io::Result<Option<(File, u64)>> {
        yield_now().await;
        let file = self.0.borrow().current.get(path).ok_or(ErrorKind::NotFound)?.clone();
        let len_bytes = file.borrow().bytes.len() as u64;
        Ok(Some((file, len_bytes)))
    }

    async fn read(&self, file: &File, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        yield_now().await;
        let range = offset as usize..(offset + len) as usize;
        Ok(file.borrow().bytes.get(range).ok_or(ErrorKind::UnexpectedEof)?.to_vec())
    }

    async fn write(&self, file: &File, offset: u64, bytes: Vec<u8>) -> io::Result<Vec<u8>> {
        yield_now().await;
        assert_eq!(offset, file.borrow().bytes.len() as u64, "files are only appended to");
        file.borrow_mut().bytes.extend_from_slice(&bytes);
        Ok(bytes)
    }

    async fn sync(&self, file: &File) -> io::Result<()> {
        yield_now().await;
        let Contents { bytes, synced_len } = &mut *file.borrow_mut();
        *synced_len = bytes.len();
        Ok(())
    }

    async fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        yield_now().await;
        let names = &mut self.0.borrow_mut().current;
        let file = names.remove(from).ok_or(ErrorKind::NotFound)?;
        names.insert(to.to_owned(), file);
        Ok(())
    }

    async fn remove(&self, path: &Path) -> io::Result<()> {
        yield_now().await;
        self.0.borrow_mut().current.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn remove_now(&self, path: &Path) {
        self.0.borrow_mut().current.remove(path);
    }

    async fn sync_directory(&self, _: &Path) -> io::Result<()> {
        yield_now().await;
        let Names { current, synced } = &mut *self.0.borrow_mut();
        synced.clone_from(current);
        Ok(())
    }
}
