//! Starts servers, talks to them, kills them, and cleans up after them.

mod certificates;
mod client;
mod cluster;
mod commands;
mod deployment;
mod etcd;
mod fleet;
mod host;
mod http;
mod lease;
mod native;
mod network;
mod node;
mod process;
mod sandbox;
mod scratch;
mod server;
mod site;
mod status;

use std::time::{Duration, Instant};
use std::{env, fmt, thread};

pub use certificates::make_certificates;
pub use client::{Client, Item, Reply, Request, Stats};
pub use cluster::{Cluster, NODES};
pub use commands::{BINARY, fails, logs, succeeds, xorcache};
pub use deployment::Deployment;
pub use etcd::Etcd;
pub use fleet::{Fleet, wait_served};
pub use host::Host;
pub use http::{http, http_body};
pub use lease::{LONG_LEASE, with_lease};
pub use native::Native;
pub use network::Network;
pub use node::Node;
pub use process::Process;
pub use rustix::process::Signal;
pub use sandbox::Sandbox;
pub use scratch::Scratch;
pub use server::Server;
pub use site::{Nodes, SMALL, Site};
pub use status::{Placement, Status};

pub const MIB: usize = 1 << 20;

/// Bounds every wait. It is there to turn a hang into a failure, not to measure speed.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// [`PATIENCE`], or more in the Soft-RoCE guest, which is emulated and many times slower.
fn patience() -> Duration {
    PATIENCE * if env::var_os("SOFTROCE_IP").is_some() { 4 } else { 1 }
}

/// Polls until `probe` yields something.
#[track_caller]
pub fn wait_for<T>(what: impl fmt::Display, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < patience(), "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Polls until `holds` does.
#[track_caller]
pub fn wait_until(what: impl fmt::Display, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// A generator whose seed shows up in the output of a failed test.
pub fn seeded_rng() -> fastrand::Rng {
    let seed = match env::var("XORCACHE_TEST_SEED") {
        Ok(seed) => seed.parse().expect("XORCACHE_TEST_SEED must be a number"),
        Err(_) => fastrand::u64(..),
    };
    println!("XORCACHE_TEST_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}
