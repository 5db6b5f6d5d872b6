//! The native client, for tokio. It needs only the cargo feature `client`.
//!
//! It sends each key straight to the worker that owns it, and goes through any other node when
//! that one fails. Each write takes effect once, or says that it [cannot tell](Error::Uncertain).
//! With [`Options::write_log`], acknowledged writes also outlive the loss of every server.
//!
//! ```no_run
//! use xorcache::client::{Client, Expiry, Options};
//!
//! # async fn example() -> Result<(), xorcache::client::Error> {
//! let client = Client::connect(["127.0.0.1:11211"], Options::default()).await?;
//! client.set("greeting", "hello", Expiry::Never).await?;
//! assert_eq!(client.get("greeting").await?.unwrap().value, b"hello");
//! # Ok(())
//! # }
//! ```
//!
//! Calls that run at the same time are pipelined on shared connections, in no promised order.

// The interface.
mod commands;
mod error;
mod item;
mod load;
mod options;

// What a command rests on, from the top down.
mod read;
mod write;

mod log;
mod replay;
mod sessions;

mod link;
mod peer;
mod router;

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinHandle;

pub use self::error::{Error, LoadError};
pub use self::item::{Expiry, Item, Swap, Value};
use self::log::Budget;
pub use self::log::LogUsage;
pub use self::options::Options;
use self::router::Router;
use self::sessions::{Gates, Sessions};

/// A handle on a cluster. Clones are cheap, and share connections and the write log.
#[derive(Clone)]
pub struct Client {
    core: Arc<Core>,
    _handle: watch::Sender<()>,
}

/// What a client's handles and tasks share.
struct Core {
    timeout: Duration,
    router: Router,
    sessions: Mutex<Sessions>,
    gates: Gates,
    id: u64,
    /// `None`: writes are not logged.
    budget: Option<Budget>,
    /// Closed once the last handle is gone.
    handles: watch::Receiver<()>,
}

impl Client {
    /// Learns the cluster from any of `seeds`, each a node's `HOST:PORT`, and connects to every
    /// node that answers. Call it within a tokio runtime that has I/O and time enabled.
    pub async fn connect(
        seeds: impl IntoIterator<Item = impl ToString>,
        options: Options,
    ) -> Result<Client, Error> {
        let seeds = seeds.into_iter().map(|seed| seed.to_string());
        let (router, welcome) = Router::connect(seeds, &options).await?;
        if options.log_bytes.is_some() && !welcome.keeps_snapshots {
            return Err(Error::NoSnapshots);
        }
        let (handle, handles) = watch::channel(());
        let core = Arc::new(Core {
            handles,
            timeout: options.timeout,
            router,
            sessions: Mutex::default(),
            gates: Gates::default(),
            id: random(),
            budget: options.log_bytes.map(Budget::new),
        });
        core.spawn(core.clone().keep_up());
        Ok(Client { core, _handle: handle })
    }

    /// What the write log holds now.
    pub fn log_usage(&self) -> LogUsage {
        self.core.sessions().log.usage()
    }

    /// Waits until the write log is empty, which takes up to two snapshot intervals after the last
    /// write. The log ends with the client, so call this before a planned exit.
    pub async fn settle(&self) {
        if let Some(budget) = &self.core.budget {
            budget.wait_unused().await;
        }
    }
}

impl Core {
    fn sessions(&self) -> MutexGuard<'_, Sessions> {
        lock(&self.sessions)
    }

    /// Starts a task that ends with the client, if not before.
    fn spawn<T: Default + Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        let mut handles = self.handles.clone();
        tokio::spawn(async move {
            tokio::select! {
                result = work => result,
                _ = handles.changed() => T::default(),
            }
        })
    }
}

/// Pauses between attempts, each longer than the last.
#[derive(Default)]
struct Backoff(Duration);

impl Backoff {
    async fn pause(&mut self) {
        self.0 = (self.0 * 2).clamp(Duration::from_millis(1), Duration::from_millis(100));
        tokio::time::sleep(self.0).await;
    }
}

fn random() -> u64 {
    RandomState::new().hash_one((std::process::id(), std::time::SystemTime::now()))
}

/// No caller's code runs under these locks, so there is no panic to pass on.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
