//! The control thread: it stands between the coordinator and the workers.

use std::convert::Infallible;
use std::future;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use super::admin::{Admin, State};
use super::coordinator::{Coordinator, Reading};
use super::host::Machine;
use super::notify::Manager;
use super::signals::{Stop, StopSignals};
use super::snapshot::{Archivist, Directory, LocalDisk};
use super::stopping::{FLUSH_TIME, Stopping};
use super::worker::Workers;
use super::{Config, Server};
use crate::cluster::{Node, NodeId, ProcessId, Registration, Report};
use crate::sys::{PeerPort, machine};

const READY_POLL: Duration = Duration::from_millis(10);
const MAX_ORDERS: usize = 16;

/// Registers the node, starts its workers, and runs until a signal or a failure.
pub async fn run(
    server: Server,
    mut coordinator: impl Coordinator,
    on_ready: impl FnOnce(),
) -> Result<()> {
    let Server { config, clients, peers, admin } = server;
    // Not before: once a process has changed its user, the kernel refuses its old RDMA descriptors.
    let peers = PeerPort::open(peers, config.transport)?;
    let mut signals = StopSignals::catch()?;
    let disk = config.snapshots.as_ref().map(|it| LocalDisk::lock(&it.directory)).transpose()?;
    if disk.is_some() {
        signals.catch_halt()?;
    }
    let admin = admin.map(|listener| Admin::start(listener, config.secret.clone()));
    let manager = Manager::from_environment();
    manager.waiting("etcd, or the cluster's definition there");
    let (node, records) = tokio::select! {
        registered = coordinator.register(registration(&config)) => registered?,
        _ = signals.next() => return Ok(()),
    };
    records.spec.check()?;
    ensure!(records.layout.fits(&records.spec), "the layout is damaged");
    let directory = match config.snapshots.as_ref().zip(disk) {
        Some((settings, disk)) => Some(Directory::mark_running(disk, &settings.directory).await?),
        None => None,
    };
    let is_protected = records.spec.is_protected();
    let reading = watch::Sender::new(Reading::new(records));
    let workers = Rc::new(Workers::start(&config, node, &reading.borrow(), clients, peers)?);
    coordinator.take_sizes_from(workers.clone());
    let (report, intent) = (watch::Sender::new(None), watch::Sender::new(Report::default()));
    let (orders, ordered) = mpsc::channel(MAX_ORDERS);
    let host = Machine(workers.clone());
    let archivist = config.snapshots.as_ref().zip(directory).map(|(settings, directory)| {
        Archivist::new(node, settings, directory, host.clone(), reading.subscribe())
    });
    let state = State {
        node,
        reading: reading.subscribe(),
        report: report.subscribe(),
        orders,
        workers: workers.clone(),
        archivist: archivist.clone(),
    };
    if let Some(admin) = admin {
        admin.attach(state.clone());
    }
    let stop = async {
        let how = tokio::select! {
            how = signals.next() => how,
            Some(Err(error)) = async { Some(archivist.as_ref()?.run().await) } => return Err(error),
        };
        manager.stopping();
        let hands_over = is_protected && how == Stop::Leave;
        let (report, reading) = (report.subscribe(), reading.subscribe());
        let stopping = Stopping { node, host: &host, intent: &intent, report, reading };
        tokio::select! {
            stopped = stopping.run(hands_over, archivist.as_deref()) => stopped,
            _ = signals.next(), if archivist.is_some() => {
                bail!("stopped before the last snapshot was written")
            }
        }
    };
    let Err(error) = tokio::select! {
        failed = coordinator.follow(report.subscribe(), ordered, &reading) => {
            // The operator who removed this node may be waiting for this node's answer.
            sleep(FLUSH_TIME).await;
            failed
        }
        failed = brief_workers(reading.subscribe(), &workers) => failed,
        failed = merge_reports(workers.reports(), intent.subscribe(), &report) => failed,
        never = announce(&state, &manager, on_ready) => Ok(never),
        never = manager.feed_watchdog(&workers) => Ok(never),
        failed = workers.failure() => failed,
        stopped = stop => return stopped,
    };
    Err(error)
}

fn registration(config: &Config) -> Registration {
    let nowhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
    let advertised = |bound: &SocketAddr| {
        SocketAddr::new(config.advertised_ip.unwrap_or(bound.ip()), bound.port())
    };
    let shown =
        |bound: SocketAddr| if bound.ip().is_unspecified() { advertised(&bound) } else { bound };
    Registration {
        node: Node { id: NodeId::of(&config.name), incarnation: 0 },
        name: config.name.clone(),
        zone: config.zone.clone(),
        spare: config.is_spare,
        client_address: config.client_addresses.first().copied().map_or(nowhere, shown),
        admin_address: config.admin_address.map_or(nowhere, shown),
        peer_addresses: config.peer_addresses.iter().map(advertised).collect(),
        process: process_id(),
        predecessors: Default::default(),
    }
}

fn process_id() -> Option<ProcessId> {
    let (boot, pid_namespace) = (machine::boot_id()?, machine::pid_namespace()?);
    Some(ProcessId { host: machine::host_id(), boot, pid_namespace, pid: std::process::id() })
}

async fn announce(state: &State, manager: &Manager, on_ready: impl FnOnce()) -> Infallible {
    let mut told = None;
    while let Some(obstacle) = state.obstacle() {
        if told.replace(obstacle) != Some(obstacle) {
            manager.waiting(obstacle);
        }
        sleep(READY_POLL).await;
    }
    manager.ready();
    on_ready();
    future::pending().await
}

async fn brief_workers(
    mut reading: watch::Receiver<Reading>,
    workers: &Workers,
) -> Result<Infallible> {
    loop {
        workers.brief(&reading.borrow_and_update());
        reading.changed().await?;
    }
}

/// Keeps `merged` the sum of the node's `intent` and the workers' reports, once each has made one.
async fn merge_reports(
    mut parts: watch::Receiver<Vec<Option<Report>>>,
    mut intent: watch::Receiver<Report>,
    merged: &watch::Sender<Option<Report>>,
) -> Result<Infallible> {
    loop {
        let start = intent.borrow_and_update().clone();
        let sum = parts.borrow_and_update().iter().try_fold(start, |mut sum, part| {
            sum.merge(part.as_ref()?);
            Some(sum)
        });
        if *merged.borrow() != sum {
            merged.send_replace(sum);
        }
        tokio::select! {
            changed = parts.changed() => changed?,
            changed = intent.changed() => changed?,
        }
    }
}
