//! The thread behind a [`Connector`](super::connector::Connector). It makes every call to rdma_cm,
//! and reads the devices' asynchronous events.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};

use super::cm::{self, Id, Step, Target};
use super::connector::{Report, Request, Serial};
use super::device::Fault;
use super::listener::Listener;
use super::mailbox::Mailbox;
use super::queues::Queues;
use crate::sys::clock;

/// Anyone who can reach the port can make us lock memory until the handshake fails, so past this
/// many connections requests are rejected.
const MAX_CONNECTIONS: usize = 256;
/// How long a peer may take to confirm a connection that was accepted.
const ACCEPT_US: u64 = 10_000_000;
const RELISTEN_US: u64 = 1_000_000;

/// The requests of every such thread. They share the devices, and only one reads each event.
static THREADS: Mutex<Vec<Weak<Mailbox<Request>>>> = Mutex::new(Vec::new());
/// Workers take the devices' interrupts in turn.
static NEXT_VECTOR: AtomicUsize = AtomicUsize::new(0);

pub struct Setup {
    endpoints: BTreeMap<Serial, Endpoint>,
    listener: Listener,
    listen_at_us: u64,
    requests: Arc<Mailbox<Request>>,
    reports: Arc<Mailbox<Report>>,
    vector: usize,
    /// So that each cause is logged once.
    last_refusal: Option<String>,
}

/// This end of one connection.
struct Endpoint {
    id: Arc<Id>,
    state: State,
    /// Until the worker has them.
    queues: Option<Box<Queues>>,
    queue_fault: Option<Fault>,
}

#[derive(Clone, Copy)]
enum State {
    Dialling,
    /// The worker does not know of it yet.
    Accepting {
        theirs: Target,
        deadline_us: u64,
    },
    Established,
    /// The worker has been told so.
    Ended,
}

impl Setup {
    pub fn new(
        listener: Listener,
        requests: Arc<Mailbox<Request>>,
        reports: Arc<Mailbox<Report>>,
    ) -> Setup {
        let mut threads = THREADS.lock().expect("a panic ends the process");
        threads.retain(|thread| thread.strong_count() > 0);
        threads.push(Arc::downgrade(&requests));
        Setup {
            endpoints: BTreeMap::new(),
            listener,
            listen_at_us: u64::MAX,
            requests,
            reports,
            vector: NEXT_VECTOR.fetch_add(1, Ordering::Relaxed),
            last_refusal: None,
        }
    }

    /// Takes one event of rdma_cm per round, so that a flood of them cannot hold up a close.
    pub fn run(mut self) {
        loop {
            self.wait();
            while let Some(request) = self.requests.pop() {
                match request {
                    Request::Dial(serial, address) => self.dial(serial, address),
                    Request::Close(serial, queues) => {
                        drop((queues, self.endpoints.remove(&serial)))
                    }
                    Request::Fault(fault) => self.suffer(fault),
                    Request::Stop => return,
                }
            }
            match self.listener.channel.next_event() {
                Some(cm::Event::Request(id, theirs)) => self.answer(id, theirs),
                Some(cm::Event::Step(id, step)) => self.advance(id, step),
                None => {}
            }
            self.run_timers();
        }
    }

    /// Sleeps until there may be work, and passes on the faults of the devices in use.
    fn wait(&self) {
        let live = self.endpoints.values().filter(|it| !matches!(it.state, State::Ended));
        let ids = live.map(|it| &*it.id).chain(&self.listener.id);
        let devices: BTreeSet<_> = ids.filter_map(Id::device).collect();
        let fds = devices.iter().map(|device| device.event_fd());
        let fds = fds.chain([self.requests.fd(), self.listener.channel.fd()]);
        let until_us =
            self.endpoints.values().map(Endpoint::deadline_us).fold(self.listen_at_us, u64::min);
        let ready = devices.iter().zip(poll(fds, until_us)).filter(|&(_, is_ready)| is_ready);
        for fault in ready.filter_map(|(device, _)| device.read_event()) {
            let threads = THREADS.lock().expect("a panic ends the process");
            for requests in threads.iter().filter_map(Weak::upgrade) {
                requests.withdraw(|it| matches!(*it, Request::Fault(earlier) if earlier == fault));
                requests.push(Request::Fault(fault));
            }
        }
    }

    fn run_timers(&mut self) {
        let now_us = clock::mono_us();
        self.endpoints.retain(|_, endpoint| now_us < endpoint.deadline_us());
        if now_us >= self.listen_at_us {
            let is_back = self.listener.listen().is_ok();
            self.listen_at_us = if is_back { u64::MAX } else { now_us + RELISTEN_US };
        }
    }

    fn dial(&mut self, serial: Serial, address: SocketAddr) {
        match Id::resolve(&self.listener.channel, address) {
            Ok(id) => drop(self.endpoints.insert(serial, Endpoint::new(id, State::Dialling))),
            Err(error) => self.reports.push(Report::Ended(serial, error)),
        }
    }

    /// Dropping an id rejects its request.
    fn answer(&mut self, id: Id, theirs: io::Result<Target>) {
        let Some(theirs) = theirs.ok().filter(|_| self.endpoints.len() < MAX_CONNECTIONS) else {
            return;
        };
        let deadline_us = clock::mono_us() + ACCEPT_US;
        let mut endpoint = Endpoint::new(id, State::Accepting { theirs, deadline_us });
        match endpoint.make_queues(self.vector).and_then(|ours| endpoint.id.accept(ours)) {
            Ok(()) => drop(self.endpoints.insert(Serial::next(), endpoint)),
            Err(error) => {
                if self.last_refusal.replace(error.to_string()) != self.last_refusal {
                    tracing::warn!("cannot accept a link over RDMA: {error}");
                }
            }
        }
    }

    fn advance(&mut self, id: *mut rdma_sys::rdma_cm_id, step: Step) {
        if let Some((&serial, endpoint)) = self.endpoints.iter_mut().find(|it| it.1.id.raw() == id)
        {
            match endpoint.advance(serial, step, self.vector) {
                Ok(report) => report.into_iter().for_each(|report| self.reports.push(report)),
                Err(error) => self.end(serial, error),
            }
        } else if let Step::Failed(error) = step
            && self.listener.id.as_ref().is_some_and(|it| it.raw() == id)
        {
            self.stop_listening(&error);
        }
    }

    /// Ends the connections at once, which the adapter would go on retrying for a second or two.
    fn suffer(&mut self, fault: Fault) {
        let is_hit = |it: &Endpoint| it.queue_fault == Some(fault) || depends_on(&it.id, fault);
        let hit: Vec<_> = self.endpoints.iter().filter(|it| is_hit(it.1)).map(|it| *it.0).collect();
        hit.into_iter().for_each(|serial| self.end(serial, fault.cause()));
        if self.listener.id.as_ref().is_some_and(|id| depends_on(id, fault)) {
            self.stop_listening(&fault.cause());
        }
    }

    fn end(&mut self, serial: Serial, error: io::Error) {
        let Some(endpoint) = self.endpoints.get_mut(&serial) else { return };
        match std::mem::replace(&mut endpoint.state, State::Ended) {
            State::Accepting { .. } => drop(self.endpoints.remove(&serial)),
            State::Dialling | State::Established => self.reports.push(Report::Ended(serial, error)),
            State::Ended => {}
        }
    }

    fn stop_listening(&mut self, cause: &io::Error) {
        tracing::warn!("not listening for RDMA on {} for now: {cause}", self.listener.address);
        (self.listener.id, self.listen_at_us) = (None, clock::mono_us() + RELISTEN_US);
    }
}

impl Endpoint {
    fn new(id: Id, state: State) -> Endpoint {
        Endpoint { id: Arc::new(id), state, queues: None, queue_fault: None }
    }

    /// The worker times the others.
    fn deadline_us(&self) -> u64 {
        if let State::Accepting { deadline_us, .. } = self.state { deadline_us } else { u64::MAX }
    }

    fn make_queues(&mut self, vector: usize) -> io::Result<Target> {
        assert!(self.queue_fault.is_none());
        // SAFETY: they are the id's first, or it would have a `queue_fault`.
        let queues = self.queues.insert(Box::new(unsafe { Queues::new(&self.id, vector) }?));
        self.queue_fault = Some(queues.fault());
        Ok(queues.rings.target())
    }

    fn advance(&mut self, serial: Serial, step: Step, vector: usize) -> io::Result<Option<Report>> {
        match (step, self.state) {
            (Step::AddressResolved, State::Dialling) => {
                self.id.device().map_or(Ok(()), |device| device.check_kind())?;
                self.id.resolve_route()?;
            }
            (Step::RouteResolved, State::Dialling) => {
                let ours = self.make_queues(vector)?;
                self.id.connect(ours)?;
            }
            (Step::Established(theirs), State::Dialling) => {
                let theirs = theirs?;
                return Ok(self.establish().map(|it| Report::Connected(serial, it, theirs)));
            }
            (Step::Established(_), State::Accepting { theirs, .. }) => {
                return Ok(self.establish().map(|it| Report::Accepted(serial, it, theirs)));
            }
            (Step::Disconnected, _) => return Err(io::Error::other("the peer disconnected")),
            (Step::Failed(error), _) => return Err(error),
            _ => {}
        }
        Ok(None)
    }

    fn establish(&mut self) -> Option<Box<Queues>> {
        self.state = State::Established;
        self.queues.take()
    }
}

fn depends_on(id: &Id, fault: Fault) -> bool {
    let device = id.device().map(|device| device.raw().addr());
    device.is_some_and(|it| [Fault::Device(it), Fault::Port(it, id.port())].contains(&fault))
}

/// Sleeps until one of `fds` is readable or has failed, and tells which.
fn poll(fds: impl Iterator<Item = RawFd>, until_us: u64) -> impl Iterator<Item = bool> {
    let mut fds: Vec<_> =
        fds.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }).collect();
    let timeout_ms =
        until_us.saturating_sub(clock::mono_us()).div_ceil(1000).try_into().unwrap_or(-1);
    // SAFETY: the list is as long as stated. If the call fails, nothing is ready.
    unsafe { libc::poll(fds.as_mut_ptr(), fds.len() as libc::nfds_t, timeout_ms) };
    fds.into_iter().map(|fd| fd.revents != 0)
}
