//! The threads of a running node: its workers, and a control thread for everything else.

pub mod admin;
mod control;
pub mod coordinator;
pub mod etcd;
pub mod host;
mod journal;
pub mod local;
pub mod log;
mod notify;
mod orders;
pub mod scrubs;
mod signals;
pub mod snapshot;
mod standalone;
pub mod stopping;
pub mod tls;
mod worker;

use std::net::{IpAddr, SocketAddr, TcpListener};
use std::path::Path;
use std::{io, panic, process};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use socket2::SockRef;

use crate::node::ClientOptions;
use crate::sys::{self, Transport};
use coordinator::Coordinator;
pub use coordinator::{Condition, Removed};
pub use standalone::Standalone;
use tls::TlsSettings;

/// Descriptors beside those of clients: peer links, lingering sockets, admin connections.
const SPARE_FILES_PER_WORKER: u64 = 512;
const MIN_SPARE_FILES: u64 = 64;

/// What is particular to one node. What the whole cluster shares comes from the coordinator.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Config {
    pub name: String,
    pub zone: Option<String>,
    pub is_spare: bool,
    /// The first is the one that the node registers.
    pub client_addresses: Vec<SocketAddr>,
    pub client_options: ClientOptions,
    pub tls: Option<TlsSettings>,
    /// Those of `client_addresses` that are exempt from TLS.
    pub plain_addresses: Vec<SocketAddr>,
    pub admin_address: Option<SocketAddr>,
    /// One per worker, or none for a node without peers.
    pub peer_addresses: Vec<SocketAddr>,
    /// Where others reach the node, if not at the addresses that it listens on.
    pub advertised_ip: Option<IpAddr>,
    pub transport: Transport,
    /// Workers spin rather than sleep.
    pub busy_poll: bool,
    pub workers: u16,
    /// The first worker's place among the allowed CPUs. `None`: workers are not pinned.
    pub first_cpu: Option<usize>,
    pub max_connections: usize,
    pub secret: Vec<u8>,
    pub snapshots: Option<snapshot::Settings>,
}

/// A node that holds its ports and needs no privilege from here on.
pub struct Server {
    config: Config,
    clients: Vec<TcpListener>,
    peers: Vec<TcpListener>,
    admin: Option<TcpListener>,
}

impl Server {
    /// Checks that the node can run here, and takes its ports.
    pub fn bind(config: Config) -> Result<Server> {
        sys::check_io_uring()?;
        raise_file_limit(&config)?;
        let listen = |whom: &str, addresses: &[SocketAddr]| -> Result<Vec<_>> {
            let one = |&address| {
                let listener = sys::net::listen(address);
                listener.with_context(|| format!("cannot listen for {whom} on {address}"))
            };
            addresses.iter().map(one).collect()
        };
        Ok(Server {
            clients: listen("clients", &config.client_addresses)?,
            peers: listen("peers", &config.peer_addresses)?,
            admin: listen("admin requests", config.admin_address.as_slice())?.pop(),
            config,
        })
    }

    /// Apart from `bind`, so that the file can belong to the user that the node has become.
    pub fn listen_on_unix_socket(&mut self, path: &Path, mode: u32) -> Result<()> {
        let listener = sys::unix::listen(path, mode);
        self.clients.push(listener.with_context(|| format!("cannot listen on {path:?}"))?);
        Ok(())
    }

    /// Sets how many clients may wait to be accepted.
    pub fn set_backlog(&self, backlog: i32) -> io::Result<()> {
        self.clients.iter().try_for_each(|listener| SockRef::from(listener).listen(backlog))
    }

    /// Serves until SIGINT or SIGTERM, with this thread as the control thread. The workers do not
    /// stop, so end the process when it returns. Calls `on_ready` when clients can first be served.
    pub fn run(self, coordinator: impl Coordinator, on_ready: impl FnOnce()) -> Result<()> {
        sys::process::fix_mmap_threshold();
        keep_memory_from_dumps();
        abort_on_panic();
        let runtime = tokio_uring::Runtime::new(&tokio_uring::builder());
        let runtime = runtime.context("cannot start the control thread's io_uring")?;
        runtime.block_on(control::run(self, coordinator, on_ready))
    }
}

fn raise_file_limit(config: &Config) -> Result<()> {
    let clients = config.max_connections as u64;
    // As many again may be half-closed.
    let wanted = 2 * clients + u64::from(config.workers) * SPARE_FILES_PER_WORKER;
    let limit = sys::process::raise_file_limit(wanted).context("cannot read RLIMIT_NOFILE")?;
    if limit < clients + MIN_SPARE_FILES {
        tracing::warn!(
            "only {limit} files may be open, too few for {clients} connections; \
             raise the limit (`ulimit -Hn`, LimitNOFILE=) or lower -c"
        );
    }
    Ok(())
}

/// A dump would hold clients' values and the cluster's secret.
fn keep_memory_from_dumps() {
    if let Err(error) = sys::process::enforce_core_limit() {
        tracing::warn!("a crash may dump core, whatever `ulimit -c` says: {error}");
    }
}

/// A node that lacks a thread must die, so that its peers take over.
fn abort_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        process::abort();
    }));
}
