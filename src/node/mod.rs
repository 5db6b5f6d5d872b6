//! One worker's logic: client connections, routing and its shards.
//!
//! A [`Worker`] sees the world as byte streams. The server and the simulator both drive it.

mod budget;
mod clients;
pub mod connection;
mod cores;
mod discovery;
mod gateway;
mod lane;
pub mod latency;
mod link;
mod links;
mod outbox;
mod peers;
mod route;
mod router;
mod scrubs;
pub mod stats;
mod suspicion;
mod throttle;
mod topics;
mod worker;

use std::rc::Rc;
use std::sync::Arc;

pub use connection::options::{ClientOptions, Protocol};
pub use discovery::chart;
pub use lane::Heard;
pub use stats::{Counters, Process};
pub use worker::Worker;

use crate::cluster::{Layout, Node, Registration, Spec, View};
use crate::native::Chart;
use crate::store::Memory;

/// A socket, as the worker knows it. Numbers are small, and reused once closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stream {
    Client(u32),
    Peer(u32),
}

/// What the driver should do with a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Open,
    /// Stop receiving for now.
    Paused,
    /// Send what is left, then close.
    Finished,
    /// Close at once.
    Aborted,
}

/// What a worker needs of the machine.
pub trait Host {
    /// Zeroed memory of at least this length.
    fn arena(&self, len_bytes: usize) -> Box<dyn Memory>;
    /// Drops what may be gigabytes, without holding up the worker.
    fn discard(&self, garbage: Box<dyn Send>);
    fn process(&self) -> Process;
}

/// What a worker is made from.
pub struct Setup {
    pub node: Node,
    pub name: String,
    pub spec: Spec,
    pub layout: Arc<Layout>,
    /// This worker's number. It runs the lanes that equal it modulo `cores`.
    pub core: u16,
    pub cores: u16,
    pub secret: Vec<u8>,
    /// Unpredictable and never reused: handshake challenges derive from it.
    pub entropy: [u8; 32],
    pub max_connections: usize,
    pub client_options: ClientOptions,
    pub host: Rc<dyn Host>,
}

/// News from the coordinator. Repeats are harmless.
#[derive(Clone, Debug)]
pub enum Notice {
    Layout(Arc<Layout>),
    View(View),
    /// What native clients are told.
    Chart(Arc<Chart>),
    /// Every registered node that is not known to have ended, and a number that rises whenever
    /// they change.
    Roster {
        nodes: Vec<Registration>,
        version: u64,
    },
    /// The views sent so far include those of a linearizable read, asked for at this time.
    Confirmed {
        asked_us: u64,
    },
    /// Scrub every group. [`Worker::poll_scrub`] gives the findings under this number.
    Scrub(u64),
}

/// Who waits for an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
struct Origin {
    core: u16,
    client: u32,
    ticket: u32,
}
