//! What snapshots and stopping need of the machine. They do no other I/O, so the simulator runs them
//! as they are.

use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::snapshot::LocalDisk;
use super::worker::Workers;
use crate::node::Worker;
use crate::sys::clock;

/// A node's clock and workers, as its control thread sees them.
pub trait Host: 'static {
    type Disk: Disk;

    /// The time since some fixed moment.
    fn now(&self) -> Duration;

    fn unix_secs(&self) -> u32;

    async fn sleep(&self, duration: Duration);

    fn spawn(&self, task: impl Future<Output = ()> + 'static);

    fn cores(&self) -> usize;

    /// Runs `job` on a worker's thread, and waits for the result that it gives, then or later.
    async fn start_on<T: Send + 'static>(
        &self,
        core: usize,
        job: impl FnOnce(&mut Worker, oneshot::Sender<T>) + Send + 'static,
    ) -> T;

    async fn on<T: Send + 'static>(
        &self,
        core: usize,
        job: impl FnOnce(&mut Worker) -> T + Send + 'static,
    ) -> T {
        self.start_on(core, |worker, done| drop(done.send(job(worker)))).await
    }

    /// `None`: the time ran out.
    async fn timeout<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            result = work => Some(result),
            () = self.sleep(limit) => None,
        }
    }
}

/// A file system. Only what has been synced survives a crash.
pub trait Disk: Clone {
    type File;

    fn list(&self, directory: &Path) -> io::Result<Vec<PathBuf>>;

    fn exists(&self, path: &Path) -> io::Result<bool>;

    /// Makes an empty file that only its owner can read. It fails if there is one.
    async fn create(&self, path: &Path) -> io::Result<Self::File>;

    /// Opens a file for reading, and gives its length. `None`: it is not a regular file.
    async fn open(&self, path: &Path) -> io::Result<Option<(Self::File, u64)>>;

    async fn read(&self, file: &Self::File, offset: u64, len: u64) -> io::Result<Vec<u8>>;

    /// Gives the buffer back.
    async fn write(&self, file: &Self::File, offset: u64, bytes: Vec<u8>) -> io::Result<Vec<u8>>;

    async fn sync(&self, file: &Self::File) -> io::Result<()>;

    async fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    async fn remove(&self, path: &Path) -> io::Result<()>;

    /// Removes a file from where one cannot wait.
    fn remove_now(&self, path: &Path);

    /// Makes the names in a directory durable.
    async fn sync_directory(&self, directory: &Path) -> io::Result<()>;
}

/// The real machine.
#[derive(Clone)]
pub struct Machine(pub Rc<Workers>);

impl Host for Machine {
    type Disk = LocalDisk;

    fn now(&self) -> Duration {
        Duration::from_micros(clock::mono_us())
    }

    fn unix_secs(&self) -> u32 {
        clock::now().unix_secs()
    }

    async fn sleep(&self, duration: Duration) {
        tokio::time::sleep(duration).await;
    }

    fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        tokio::task::spawn_local(task);
    }

    fn cores(&self) -> usize {
        self.0.count()
    }

    async fn start_on<T: Send + 'static>(
        &self,
        core: usize,
        job: impl FnOnce(&mut Worker, oneshot::Sender<T>) + Send + 'static,
    ) -> T {
        self.0.start_on(core, job).await
    }
}
