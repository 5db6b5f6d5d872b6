//! The worker threads, and how the control thread reaches them.

mod briefing;
mod counters;
mod dealer;
mod driver;
mod favours;
mod host;
mod streams;
mod tls;

use std::convert::Infallible;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, mem, thread};

use anyhow::{Context, Result, anyhow};
use tokio::sync::watch;

use super::Config;
use super::coordinator::Reading;
use super::scrubs::Scrubs;
use super::tls::TlsSettings;
use crate::cluster::{Node, Records, Report};
use crate::node::stats::Stats;
use crate::node::{Heard, Host, Setup, Worker};
use crate::sys::{self, Doorbell, PeerPort, pipe};
use briefing::Briefing;
use counters::Published;
use driver::{Neighbour, Wiring};
use favours::Favour;
use host::Machine;
use tls::Tls;

/// The size of all the rings into one worker, within the bounds of a single ring.
const INBOUND_BYTES: usize = 2 << 20;
const MIN_RING_BYTES: usize = 16 << 10;
const MAX_RING_BYTES: usize = 256 << 10;

/// The control thread's handle on the workers. They run until the process ends.
pub struct Workers {
    doorbells: Vec<Arc<Doorbell>>,
    briefing: watch::Sender<Arc<Briefing>>,
    reports: watch::Sender<Vec<Option<Report>>>,
    failure: watch::Sender<Option<String>>,
    counters: Published,
    favours: Vec<mpsc::Sender<Favour>>,
    machine: Machine,
    pub scrubs: Scrubs,
}

impl Workers {
    /// Starts the threads. The first accepts the `clients` of all; `peers` has a port for
    /// each, or none.
    pub fn start(
        config: &Config,
        node: Node,
        reading: &Reading,
        mut clients: Vec<TcpListener>,
        peers: Vec<PeerPort>,
    ) -> Result<Workers> {
        let doorbells = (0..config.workers).map(|_| Doorbell::new().map(Arc::new));
        let (favours, inboxes): (_, Vec<_>) = (0..config.workers).map(|_| mpsc::channel()).unzip();
        let workers = Workers {
            favours,
            doorbells: doorbells.collect::<io::Result<_>>().context("cannot make an eventfd")?,
            briefing: watch::Sender::new(Arc::new(Briefing::of(reading))),
            reports: watch::Sender::new(vec![None; config.workers.into()]),
            failure: watch::Sender::new(None),
            counters: Published::new(config.workers),
            machine: Machine::new(config, &reading.records.spec),
            scrubs: Scrubs::default(),
        };
        let spec = &reading.records.spec;
        if let Some(port) = peers.first() {
            let others = reading.records.layout.seats.len().saturating_sub(1);
            port.check_room(others * usize::from(spec.lanes))?;
        }
        let dealers = dealer::new(&workers.doorbells, config.max_connections);
        let tls = config.tls.as_ref().map(TlsSettings::server).transpose()?;
        let (mut peers, mut inboxes) = (peers.into_iter(), inboxes.into_iter());
        for ((core, neighbours), dealer) in (0u16..).zip(mesh(&workers.doorbells)).zip(dealers) {
            let wiring = Wiring {
                core,
                doorbell: workers.doorbells[usize::from(core)].clone(),
                clients: mem::take(&mut clients),
                peers: peers.next(),
                // A peer that only TCP reaches must be heard within a lease.
                patience_us: spec.lease_us() / 2,
                busy_poll: config.busy_poll,
                dealer,
                tls: Tls::new(tls.clone(), config.plain_addresses.clone()),
                scrubs: workers.scrubs.desk(),
                favours: inboxes.next().expect("one for each worker"),
                publisher: workers.counters.publisher(core),
                neighbours,
                briefing: workers.briefing.subscribe(),
                reports: workers.reports.clone(),
            };
            workers.spawn(config.clone(), node, &reading.records, wiring)?;
        }
        Ok(workers)
    }

    /// Passes on whatever in `reading` concerns the workers and is new to them.
    pub fn brief(&self, reading: &Reading) {
        let briefing = Briefing::of(reading);
        if **self.briefing.borrow() != briefing {
            self.briefing.send_replace(Arc::new(briefing));
            self.doorbells.iter().for_each(|doorbell| doorbell.ring());
        }
    }

    /// Each worker's latest report.
    pub fn reports(&self) -> watch::Receiver<Vec<Option<Report>>> {
        self.reports.subscribe()
    }

    /// The node's figures, as the workers last published them.
    pub fn stats(&self) -> Stats {
        let (counters, process) = (self.counters.sum(), self.machine.process());
        Stats { counters, process, unix_secs: sys::clock::now().unix_secs() }
    }

    /// What the cluster's shards have told the workers, as they last published it.
    pub fn heard(&self) -> Vec<Heard> {
        self.counters.heard()
    }

    /// The worker that has gone longest without a turn that was due, and for how long.
    pub fn most_stalled(&self) -> (usize, Duration) {
        self.counters.most_overdue()
    }

    /// Waits for a worker to stop.
    pub async fn failure(&self) -> Result<Infallible> {
        let cause = self.failure.subscribe().wait_for(Option::is_some).await?.clone();
        Err(anyhow!(cause.unwrap_or_default()))
    }

    fn spawn(&self, config: Config, node: Node, records: &Records, wiring: Wiring) -> Result<()> {
        let (spec, layout) = (records.spec.clone(), Arc::new(records.layout.clone()));
        let (core, failure) = (wiring.core, self.failure.clone());
        let machine = self.machine.clone();
        let mut entropy = [0; 32];
        getrandom::fill(&mut entropy).context("cannot get random bytes")?;
        let work = move || {
            // Before anything is allocated, so that first touches put it on this CPU's NUMA node.
            if let Some(first_cpu) = config.first_cpu {
                pin(first_cpu + usize::from(core));
            }
            let replay_wait = config.snapshots.as_ref().map(|it| it.replay_wait);
            let Config { name, workers: cores, secret, max_connections, client_options, .. } =
                config;
            let host = Rc::new(machine);
            let setup = Setup {
                node,
                name,
                spec,
                layout,
                core,
                cores,
                secret,
                entropy,
                max_connections,
                client_options,
                host,
            };
            let mut worker = Worker::new(setup, sys::clock::now());
            replay_wait.into_iter().for_each(|wait| worker.keep_snapshots(wait.as_micros() as u64));
            let Err(error) = driver::run(worker, wiring);
            failure.send_replace(Some(format!("worker {core}: {error}")));
        };
        let thread = thread::Builder::new().name(format!("worker-{core}")).spawn(work);
        thread.map(drop).context("cannot start a worker thread")
    }
}

fn pin(place: usize) {
    match sys::process::allowed_cpus().get(place) {
        Some(&cpu) if sys::process::pin_thread(cpu) => tracing::debug!("worker on CPU {cpu}"),
        _ => tracing::warn!("cannot pin a worker to a CPU; it runs unpinned"),
    }
}

/// Joins every two workers by a pipe each way.
fn mesh(doorbells: &[Arc<Doorbell>]) -> Vec<Vec<Neighbour>> {
    let len_bytes = (INBOUND_BYTES / doorbells.len()).clamp(MIN_RING_BYTES, MAX_RING_BYTES);
    let pipe = |from: usize, to: usize| {
        pipe::new(len_bytes, doorbells[from].clone(), doorbells[to].clone())
    };
    let mut mesh: Vec<Vec<_>> = doorbells.iter().map(|_| Vec::new()).collect();
    for a in 0..doorbells.len() {
        for b in 0..a {
            let ((to_b, from_a), (to_a, from_b)) = (pipe(a, b), pipe(b, a));
            mesh[a].push(Neighbour { core: b as u16, writer: to_b, reader: from_b });
            mesh[b].push(Neighbour { core: a as u16, writer: to_a, reader: from_a });
        }
    }
    mesh
}
