//! A worker's handle on the thread that sets up and tears down its RDMA connections.
//!
//! Resolving a route can block for seconds, and registering memory or making a queue pair takes
//! milliseconds, for every link. A worker that did this itself would miss its leases.

use std::io;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};

use super::cm::Target;
use super::device::Fault;
use super::listener::Listener;
use super::mailbox::Mailbox;
use super::queues::Queues;
use super::setup::Setup;

/// Names a connection on both threads, and is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Serial(u64);

impl Serial {
    pub fn next() -> Serial {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Serial(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

pub enum Request {
    Dial(Serial, SocketAddr),
    Close(Serial, Option<Box<Queues>>),
    /// From whichever thread of this kind read the device's event.
    Fault(Fault),
    Stop,
}

/// A connection has at most one of each, in this order, and counts toward the thread's limit until
/// the worker closes it. That bounds both mailboxes.
pub enum Report {
    /// A dial has succeeded.
    Connected(Serial, Box<Queues>, Target),
    /// A peer has connected.
    Accepted(Serial, Box<Queues>, Target),
    Ended(Serial, io::Error),
}

pub struct Connector {
    requests: Arc<Mailbox<Request>>,
    reports: Arc<Mailbox<Report>>,
    thread: Option<JoinHandle<()>>,
}

impl Connector {
    /// The thread inherits the caller's CPUs, so rings come from the worker's own NUMA node.
    pub fn start(listener: Listener) -> io::Result<Connector> {
        let (requests, reports) = (Arc::new(Mailbox::new()?), Arc::new(Mailbox::new()?));
        let mailboxes = (requests.clone(), reports.clone());
        let work = move || Setup::new(listener, mailboxes.0, mailboxes.1).run();
        let thread = thread::Builder::new().name("rdma-setup".into()).spawn(work)?;
        Ok(Connector { requests, reports, thread: Some(thread) })
    }

    /// Readable while there may be a report.
    pub fn fd(&self) -> RawFd {
        self.reports.fd()
    }

    pub fn next_report(&self) -> Option<Report> {
        self.reports.pop()
    }

    pub fn dial(&self, address: SocketAddr) -> Serial {
        let serial = Serial::next();
        self.requests.push(Request::Dial(serial, address));
        serial
    }

    /// Call it for every connection that was dialled or accepted.
    pub fn close(&self, serial: Serial, queues: Option<Box<Queues>>) {
        // So that dials do not pile up while the thread is blocked.
        let is_its_dial = |it: &Request| matches!(*it, Request::Dial(dial, _) if dial == serial);
        if self.requests.withdraw(is_its_dial).is_none() {
            self.requests.push(Request::Close(serial, queues));
        }
    }
}

impl Drop for Connector {
    fn drop(&mut self) {
        self.requests.push(Request::Stop);
        self.thread.take().map(JoinHandle::join);
    }
}
