//! The coordinator of a local cluster: the records in memory, and the controller.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::sync::watch;
use tokio::task::LocalSet;
use tokio::time::timeout;

use super::crew::Crew;
use crate::cluster::{Controller, Member, Node, NodeId, Records, Registration, Report, View};
use crate::server::orders::Order;
use crate::server::signals::StopSignals;
use crate::server::{Config, journal, keep_memory_from_dumps};
use crate::sys::clock;

/// The cluster to run.
pub struct Plan {
    pub records: Records,
    pub nodes: Vec<Config>,
    /// Every node that it has ports for, as it would join later.
    pub reserve: Vec<Config>,
    /// Whether a node that ends is started again.
    pub restarts: bool,
    pub verbosity: u8,
}

/// What the supervisor tells its caller.
pub enum Event<'a> {
    /// The cluster serves. With the nodes' pids.
    Ready(&'a [u32]),
    /// A node that was started later has its ports.
    Joined(&'a Config),
}

/// Runs the cluster until SIGINT or SIGTERM.
///
/// Call it on the main thread, since the nodes die with the thread that started them.
pub fn run(plan: Plan, tell: impl Fn(Event<'_>)) -> Result<()> {
    keep_memory_from_dumps();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.context("cannot start the supervisor's runtime")?;
    LocalSet::new().block_on(&runtime, supervise(plan, tell))
}

async fn supervise(plan: Plan, tell: impl Fn(Event<'_>)) -> Result<()> {
    let mut signals = StopSignals::catch()?;
    let saves = plan.nodes.iter().any(|config| config.snapshots.is_some());
    let cluster = Rc::new(Cluster::new(plan.records, plan.restarts));
    let mut crew = Crew::new(cluster.clone(), plan.verbosity);
    let pids =
        plan.nodes.into_iter().map(|config| crew.start(config)).collect::<Result<Vec<_>>>()?;
    let mut result = tokio::select! {
        _ = signals.next() => Ok(()),
        Err(error) = crew.tend(&plan.reserve, |config| tell(Event::Joined(config))) => Err(error),
        Err(error) = cluster.control(pids.len()) => Err(error),
        Err(error) = cluster.announce(pids.len(), || tell(Event::Ready(&pids))) => Err(error),
    };
    if saves && result.is_ok() && cluster.is_ready() {
        tracing::info!("writing the last snapshots; another signal stops at once");
        cluster.is_halting.send_replace(true);
        result = tokio::select! {
            ended = crew.outlast() => ended,
            _ = signals.next() => Err(anyhow!("stopped before the last snapshots were written")),
        };
    }
    cluster.is_stopping.send_replace(true);
    crew.join().await;
    result
}

/// What the supervisor's tasks share.
pub struct Cluster {
    pub restarts: bool,
    records: watch::Sender<Records>,
    /// The runs that an operator has asked to drain.
    draining: RefCell<BTreeSet<Node>>,
    /// The nodes that an operator has last asked to start.
    pub wanted: watch::Sender<Vec<String>>,
    last_incarnation: Cell<u64>,
    is_ready: Cell<bool>,
    /// The nodes are to write their last snapshots and exit.
    is_halting: watch::Sender<bool>,
    is_stopping: watch::Sender<bool>,
}

impl Cluster {
    fn new(records: Records, restarts: bool) -> Cluster {
        Cluster {
            restarts,
            records: watch::Sender::new(records),
            draining: RefCell::default(),
            wanted: watch::Sender::default(),
            last_incarnation: Cell::new(0),
            is_ready: Cell::new(false),
            is_halting: watch::Sender::new(false),
            is_stopping: watch::Sender::new(false),
        }
    }

    pub fn records(&self) -> watch::Receiver<Records> {
        self.records.subscribe()
    }

    /// Whether it has ever served.
    pub fn is_ready(&self) -> bool {
        self.is_ready.get()
    }

    pub fn is_halting(&self) -> bool {
        *self.is_halting.borrow()
    }

    pub async fn halting(&self) {
        let _ = self.is_halting.subscribe().wait_for(|&is_halting| is_halting).await;
    }

    pub async fn stopping(&self) {
        let _ = self.is_stopping.subscribe().wait_for(|&is_stopping| is_stopping).await;
    }

    pub fn register(&self, mut registration: Registration) -> Node {
        self.last_incarnation.update(|last| last + 1);
        registration.node.incarnation = self.last_incarnation.get();
        // A node is restarted only once its last process has been seen to exit.
        registration.predecessors.exited_since = Some(0);
        let node = registration.node;
        let member = Member { registration, report: None, exited: false };
        self.records.send_modify(|records| drop(records.members.insert(node.id, member)));
        node
    }

    pub fn set_report(&self, node: Node, report: Option<&Report>) {
        let draining = self.draining.borrow().contains(&node);
        let report = report.map(|report| Report { draining, ..report.clone() });
        self.change_member(node.id, |member| member.report = report);
    }

    pub fn obey(&self, order: Order) {
        let verdict = order.check(&self.records.borrow());
        match (verdict, order) {
            (Err(cause), _) => tracing::warn!("cannot carry out the operator's order: {cause}"),
            (Ok(()), Order::Drain(node)) => {
                self.draining.borrow_mut().insert(node);
                let report = self.records.borrow().member(node).and_then(|it| it.report.clone());
                self.set_report(node, report.as_ref());
            }
            (Ok(()), Order::Remove(node)) => {
                self.draining.borrow_mut().remove(&node);
                self.records.send_modify(|records| records.remove(node));
            }
            (Ok(()), Order::Shrink { leaving, .. }) => {
                self.records
                    .send_modify(|records| records.layout = records.layout.without(&leaving));
            }
            (Ok(()), Order::Launch(names)) => drop(self.wanted.send_replace(names)),
        }
    }

    /// Once the cluster is ready, every node has registered, so one without a record was removed.
    pub fn is_removed(&self, node: NodeId) -> bool {
        !self.records.borrow().members.contains_key(&node)
    }

    pub fn mark_exited(&self, node: NodeId) {
        self.change_member(node, |member| (member.exited, member.report) = (true, None));
    }

    fn change_member(&self, node: NodeId, change: impl FnOnce(&mut Member)) {
        self.records.send_if_modified(|records| {
            let Some(member) = records.members.get_mut(&node) else { return false };
            let before = member.clone();
            change(member);
            *member != before
        });
    }

    /// Runs the controller on every change and every heartbeat.
    async fn control(&self, nodes: usize) -> Result<Infallible> {
        let (mut controller, mut records) = (Controller::default(), self.records());
        // A restore must hear from the spares too.
        records.wait_for(|records| records.members.len() >= nodes).await?;
        let heartbeat = Duration::from_micros(records.borrow().spec.heartbeat_us());
        loop {
            let decisions = controller.decide(&records.borrow_and_update(), clock::mono_us());
            for decision in decisions {
                journal::note(&self.records.borrow(), &decision);
                self.records.send_modify(|records| records.apply(decision));
            }
            timeout(heartbeat, records.changed()).await.unwrap_or(Ok(()))?;
        }
    }

    /// Says when the cluster first serves, and from then on how much more it can take.
    async fn announce(&self, nodes: usize, on_ready: impl FnOnce()) -> Result<Infallible> {
        let mut records = self.records();
        let is_ready = |records: &Records| {
            let reporting = records.members.values().filter(|member| member.report.is_some());
            reporting.count() == nodes && records.is_serving()
        };
        let mut last = protection(&*records.wait_for(is_ready).await?);
        self.is_ready.set(true);
        on_ready();
        loop {
            last = protection(&*records.wait_for(|records| protection(records) != last).await?);
            let (tolerates, is_rebuilding) = last;
            let activity = if is_rebuilding { "rebuilding" } else { "settled" };
            tracing::info!("{activity}; further failures tolerated: {tolerates}");
        }
    }
}

/// How many more failures the weakest group survives, and whether any is rebuilding.
fn protection(records: &Records) -> (usize, bool) {
    let views = || records.views.values();
    (views().map(View::tolerates).min().unwrap_or(0), views().any(|view| view.rebuilding() > 0))
}
