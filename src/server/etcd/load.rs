//! What a cluster costs a real etcd, by etcd's own counters: `make etcd-load`.
//!
//! The nodes are stand-ins. They run the real coordinator and controller, but have no workers, and
//! make up the reports that workers would give.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};

use super::scratch::{PATIENCE, Server, block_on};
use super::{Access, Etcd, Registry};
use crate::cluster::{
    GroupReport, Node, NodeId, Records, Registration, Report, Seat, Settings, Spec, View,
    WATCHED_PEERS,
};
use crate::server::coordinator::{Coordinator, Reading};

const CLUSTER: &str = "load";
/// Longer than the default, so that two cores can run all the stand-ins.
const LEASE: Duration = Duration::from_secs(2);
const PHASE_SECS: u32 = 20;

#[test]
#[ignore = "takes minutes: make etcd-load"]
fn the_load_on_etcd_grows_no_faster_than_the_cluster() {
    println!(
        "\n| nodes | for {PHASE_SECS} s | revisions | watch events | KiB sent | CPU seconds |"
    );
    let [large, small] = [100, 25].map(measure);
    for (phase, cost) in &large {
        assert!(cost.revisions == 0.0 || *phase == Phase::Death, "{phase:?} wrote to etcd");
        // Four times the nodes: four times the load if it is linear, and sixteen if not.
        assert!(cost.events <= 8.0 * small[phase].events, "{phase:?}: watch events");
        assert!(cost.sent_bytes <= 8.0 * small[phase].sent_bytes, "{phase:?}: bytes");
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Idle,
    /// Idle, while something else writes to the same etcd twice a second.
    Shared,
    /// One node dies, and its columns are taken over.
    Death,
    /// The size of every shard changes all the time.
    Busy,
}

fn measure(nodes: usize) -> BTreeMap<Phase, Cost> {
    let etcd = Server::start();
    define(&etcd, nodes);
    let world = watch::Sender::new(World::default());
    let start = |at| {
        let (access, world) = (etcd.access(), world.subscribe());
        // A start costs as much as a failure, and one machine cannot take them all at once.
        thread::sleep(Duration::from_millis(300));
        thread::spawn(move || block_on(stand_in(at, access, world)))
    };
    let threads: Vec<_> = (0..nodes).map(start).collect();
    etcd.wait_quiet(nodes);
    let run = |phase| {
        let (before, mut foreign) = (etcd.cost(), 0.0);
        world.send_modify(|world| {
            world.is_busy = phase == Phase::Busy;
            world.death = world.death.or((phase == Phase::Death).then(Instant::now));
        });
        for _ in 0..2 * PHASE_SECS {
            thread::sleep(Duration::from_millis(500));
            if phase == Phase::Shared {
                etcd.write_elsewhere();
                foreign += 1.0;
            }
        }
        let mut cost = etcd.cost().since(&before);
        cost.revisions -= foreign;
        let Cost { revisions, events, sent_bytes, cpu_secs } = cost;
        let sent_kib = sent_bytes / 1024.0;
        println!(
            "| {nodes} | {phase:?} | {revisions} | {events} | {sent_kib:.0} | {cpu_secs:.2} |"
        );
        (phase, cost)
    };
    let costs = [Phase::Idle, Phase::Shared, Phase::Death, Phase::Busy].map(run).into();
    drop(world);
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    costs
}

fn name(at: usize) -> String {
    format!("node-{at}")
}

fn define(etcd: &Server, nodes: usize) {
    let settings = Settings {
        name: CLUSTER.into(),
        code: "rdp:4+2".parse().unwrap(),
        workers: 1,
        groups: None,
        memory_bytes: 1 << 30,
        max_value_bytes: 1 << 20,
        evict: true,
        hash_seed: 1,
        lease_ms: LEASE.as_millis() as u64,
        give_up_after_ms: 30_000,
        replace_after_ms: 30_000,
        recovery_plan: Default::default(),
        recovery_rate: None,
    };
    let seats = (0..nodes).map(|at| Seat { name: name(at), zone: None }).collect();
    let (spec, layout) = Spec::define(settings, seats).unwrap();
    block_on(async { Registry::new(etcd.access(), CLUSTER)?.define(&spec, &layout).await })
        .unwrap();
}

/// What the stand-ins pretend.
#[derive(Clone, Copy, Default)]
struct World {
    is_busy: bool,
    /// When the node [`VICTIM`] died.
    death: Option<Instant>,
}

const VICTIM: usize = 10;

async fn stand_in(at: usize, access: Access, mut world: watch::Receiver<World>) {
    let address = ([127, 0, 0, 1], 1).into();
    let node = Node { id: NodeId::of(&name(at)), incarnation: 0 };
    let registration = Registration::plain(node, name(at), address);
    let mut etcd = Etcd::new(access, CLUSTER, |_| Ok(())).unwrap();
    let (node, records) = etcd.register(registration).await.unwrap();
    let reading = watch::Sender::new(Reading::new(records));
    let (report, (_orders, ordered)) = (watch::Sender::new(None), mpsc::channel(1));
    let (pretence, mut size_bytes) = (world.clone(), 0);
    let work = async {
        loop {
            let world = *pretence.borrow();
            size_bytes += u64::from(world.is_busy) << 16;
            let latest = pretend(node, &reading.borrow().records, world, size_bytes);
            report.send_if_modified(|report| report.replace(latest.clone()) != Some(latest));
            tokio::time::sleep(LEASE / 5).await;
        }
    };
    tokio::select! {
        failed = etcd.follow(report.subscribe(), ordered, &reading) => panic!("{failed:?}"),
        () = work => {}
        _ = world.wait_for(|world| at == VICTIM && world.death.is_some()) => {}
    }
}

fn pretend(node: Node, records: &Records, world: World, size_bytes: u64) -> Report {
    let group = |view: &View| GroupReport {
        group: view.group,
        epoch: view.epoch,
        has_shard: true,
        serving: view.owned_by(node).is_some(),
        complete: true,
        converted_bytes: size_bytes,
        used_bytes: size_bytes,
        ..GroupReport::default()
    };
    let views = records.views.values().filter(|view| view.role(node).is_some());
    let victim = records.members.get(&NodeId::of(&name(VICTIM))).map(|it| it.registration.node);
    // Those who share no group with it hear it only in turn, and so miss it later.
    let is_mate = |victim: Node| {
        views.clone().any(|view| records.layout.homes(view.group).contains(&victim.id))
    };
    let leases =
        |victim| if is_mate(victim) { 1 } else { records.members.len().div_ceil(WATCHED_PEERS) };
    let is_missed =
        |&victim: &Node| world.death.is_some_and(|at| at.elapsed() > LEASE * leases(victim) as u32);
    Report {
        suspects: victim.filter(is_missed).into_iter().collect(),
        groups: views.clone().map(group).collect(),
        routes_by: Some(records.layout.version),
        ..Report::default()
    }
}

#[derive(Clone, Copy)]
struct Cost {
    revisions: f64,
    events: f64,
    sent_bytes: f64,
    cpu_secs: f64,
}

impl Cost {
    fn since(&self, before: &Cost) -> Cost {
        Cost {
            revisions: self.revisions - before.revisions,
            events: self.events - before.events,
            sent_bytes: self.sent_bytes - before.sent_bytes,
            cpu_secs: self.cpu_secs - before.cpu_secs,
        }
    }
}

impl Server {
    fn cost(&self) -> Cost {
        let [revisions, events, sent_bytes, cpu_secs] = self.metrics([
            "etcd_debugging_mvcc_current_revision",
            "etcd_debugging_mvcc_events_total",
            "etcd_network_client_grpc_sent_bytes_total",
            "process_cpu_seconds_total",
        ]);
        Cost { revisions, events, sent_bytes, cpu_secs }
    }

    /// Until every node has a registration, a report and a view, and nothing changes any more.
    fn wait_quiet(&self, nodes: usize) {
        let (start, mut last) = (Instant::now(), self.cost());
        loop {
            thread::sleep(Duration::from_secs(4));
            let (now, [keys]) = (self.cost(), self.metrics(["etcd_debugging_mvcc_keys_total"]));
            if keys >= 3.0 * nodes as f64
                && (now.revisions, now.events) == (last.revisions, last.events)
            {
                return;
            }
            assert!(start.elapsed() < PATIENCE, "{nodes} nodes do not settle on this machine");
            last = now;
        }
    }
}
