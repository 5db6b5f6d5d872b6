//! A native client on a thread of its own, so that its upkeep goes on while a test waits.

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::mpsc;
use std::thread;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use xorcache::client::{Client, Error, Options};

use super::PATIENCE;

pub struct Native {
    client: Client,
    runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl Native {
    pub fn connect(seed: SocketAddr) -> Self {
        Self::with(seed, patient()).unwrap()
    }

    pub fn logging(seed: SocketAddr) -> Self {
        Self::with(seed, patient().write_log(64 << 20)).unwrap()
    }

    pub fn with(seed: SocketAddr, options: Options) -> Result<Self, Error> {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let client = runtime.block_on(Client::connect([seed], options))?;
        let (handle, (stop, stopped)) = (runtime.handle().clone(), oneshot::channel());
        thread::spawn(move || runtime.block_on(stopped));
        Ok(Self { client, runtime: handle, _stop: stop })
    }

    pub fn run<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    /// Starts `count` tasks, which the result waits for.
    pub fn start<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        count: usize,
        task: impl Fn(Client, usize) -> F,
    ) -> impl FnOnce() -> Vec<T> {
        let _context = self.runtime.enter();
        let tasks: JoinSet<_> = (0..count).map(|at| task(self.client.clone(), at)).collect();
        || self.run(tasks.join_all())
    }

    /// Stops its thread until the result is dropped.
    pub fn pause(&self) -> mpsc::Sender<()> {
        let ((resume, resumed), (paused, has_paused)) = (mpsc::channel(), mpsc::channel());
        self.runtime.spawn(async move { paused.send(()).map(|()| resumed.recv()) });
        has_paused.recv().unwrap();
        resume
    }
}

fn patient() -> Options {
    Options::default().timeout(PATIENCE).patience(PATIENCE)
}

impl Deref for Native {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
