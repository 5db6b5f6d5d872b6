//! A node's control thread. It runs the server's own tasks for snapshots and for stopping, and
//! polls them all at every step, so that nothing depends on the order of wake-ups.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::mem;
use std::path::Path;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{oneshot, watch};

use super::disk::MemoryDisk;
use super::process::Process;
use super::world::LEASE_US;
use crate::cluster::{Records, Report};
use crate::node::Worker;
use crate::server::coordinator::Reading;
use crate::server::host::Host;
use crate::server::snapshot::{Archivist, Directory, Settings};
use crate::server::stopping::Stopping;

/// The server's waits are made for a lease of about a second, so they pass this much faster.
const SPEED: u64 = 1_000_000 / LEASE_US;

type Task<T> = Pin<Box<dyn Future<Output = T>>>;
type Job = Box<dyn FnOnce(&mut Worker)>;

#[derive(Clone)]
pub struct SimulatedHost {
    cores: usize,
    now_us: Rc<Cell<u64>>,
    jobs: Rc<RefCell<Vec<(usize, Job)>>>,
    spawned: Rc<RefCell<Vec<Task<()>>>>,
}

impl Host for SimulatedHost {
    type Disk = MemoryDisk;

    fn now(&self) -> Duration {
        Duration::from_micros(self.now_us.get() * SPEED)
    }

    fn unix_secs(&self) -> u32 {
        self.now().as_secs() as u32
    }

    async fn sleep(&self, duration: Duration) {
        let until = self.now() + duration;
        while self.now() < until {
            yield_now().await;
        }
    }

    fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.spawned.borrow_mut().push(Box::pin(task));
    }

    fn cores(&self) -> usize {
        self.cores
    }

    async fn start_on<T: Send + 'static>(
        &self,
        core: usize,
        job: impl FnOnce(&mut Worker, oneshot::Sender<T>) + Send + 'static,
    ) -> T {
        let (done, result) = oneshot::channel();
        self.jobs.borrow_mut().push((core, Box::new(|worker| job(worker, done))));
        result.await.expect("a worker answers for as long as its process lives")
    }
}

/// Lets the world take a step.
pub async fn yield_now() {
    let mut has_yielded = false;
    poll_fn(|_| if mem::replace(&mut has_yielded, true) { Poll::Ready(()) } else { Poll::Pending })
        .await;
}

fn poll<T>(task: Pin<&mut (impl Future<Output = T> + ?Sized)>) -> Option<T> {
    match task.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => Some(result),
        Poll::Pending => None,
    }
}

pub struct ControlThread {
    pub archivist: Rc<Archivist<SimulatedHost>>,
    host: SimulatedHost,
    main: Task<Result<()>>,
    tasks: Vec<Task<()>>,
    /// Takes whether the node is to hand its columns over.
    signal: Option<oneshot::Sender<bool>>,
    intent: watch::Receiver<Report>,
    report: watch::Sender<Option<Report>>,
    reading: watch::Sender<Reading>,
}

impl ControlThread {
    /// For a process whose workers have had no view yet.
    pub fn start(
        process: &mut Process,
        disk: MemoryDisk,
        records: Records,
        interval_us: u64,
        now_us: u64,
    ) -> ControlThread {
        process.workers.iter_mut().for_each(|worker| worker.keep_snapshots(LEASE_US / 2));
        let (node, cores, path) = (process.node, process.workers.len(), Path::new("data"));
        let (jobs, spawned) = Default::default();
        let host = SimulatedHost { cores, now_us: Rc::new(now_us.into()), jobs, spawned };
        let mut marking = pin!(Directory::mark_running(disk, path));
        let directory = std::iter::repeat_with(|| poll(marking.as_mut())).flatten().next();
        let directory = directory.expect("it repeats for ever").expect("the disk works");
        let settings = Settings {
            directory: path.into(),
            interval: Duration::from_micros(interval_us * SPEED),
            replay_wait: Duration::ZERO,
        };
        let reading = watch::Sender::new(Reading::new(records));
        let archivist =
            Archivist::new(node, &settings, directory, host.clone(), reading.subscribe());
        let ((signal, signalled), report) = (oneshot::channel(), watch::Sender::new(None));
        let (intends, intent) = watch::channel(Report::default());
        let main = {
            let (archivist, host) = (archivist.clone(), host.clone());
            let (report, reading) = (report.subscribe(), reading.subscribe());
            Box::pin(async move {
                let hands_over = tokio::select! {
                    biased;
                    hands_over = signalled => hands_over?,
                    Err(error) = archivist.run() => return Err(error),
                };
                let stopping = Stopping { node, host: &host, intent: &intends, report, reading };
                stopping.run(hands_over, Some(&archivist)).await
            })
        };
        let (tasks, signal) = (Vec::new(), Some(signal));
        ControlThread { archivist, host, main, tasks, signal, intent, report, reading }
    }

    /// As SIGTERM if the node `hands_over`, and otherwise as SIGUSR1.
    pub fn signal(&mut self, hands_over: bool) {
        self.signal.take().into_iter().for_each(|signal| signal.send(hands_over).unwrap());
    }

    /// Gives it the coordinator's records, and lets its intent into the node's report.
    pub fn exchange(&mut self, process: &mut Process, records: &Records) {
        let intent = self.intent.borrow();
        (process.is_leaving, process.is_halting) = (intent.leaving, intent.halting);
        if self.reading.borrow().records != *records {
            self.reading.send_modify(|reading| reading.records.clone_from(records));
        }
        self.report.send_replace(process.report());
    }

    /// Gives the result with which the process exits, once it does.
    pub fn step(&mut self, process: &mut Process, now_us: u64) -> Option<Result<()>> {
        self.host.now_us.set(now_us);
        let result = poll(self.main.as_mut());
        self.tasks.append(&mut self.host.spawned.take());
        self.tasks.retain_mut(|task| poll(task.as_mut()).is_none());
        for (core, job) in self.host.jobs.take() {
            job(process.worker(core as u16, now_us));
        }
        result
    }
}

impl Drop for ControlThread {
    /// The tasks hold the host that holds them.
    fn drop(&mut self) {
        self.host.spawned.take();
    }
}
