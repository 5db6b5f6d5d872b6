//! A worker thread's loop: wait, read the clock, feed the logic, send what it has to say.

use std::convert::Infallible;
use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use tokio::sync::watch;

use super::briefing::Briefing;
use super::counters::Publisher;
use super::dealer::Dealer;
use super::favours::Favours;
use super::streams::Streams;
use super::tls::Tls;
use crate::cluster::Report;
use crate::node::Worker;
use crate::server::scrubs::ScrubDesk;
use crate::sys::{Doorbell, Network, PeerPort, clock, pipe};

/// All that joins one worker to the rest of the node and the world.
pub struct Wiring {
    pub core: u16,
    pub doorbell: Arc<Doorbell>,
    pub clients: Vec<TcpListener>,
    pub peers: Option<PeerPort>,
    /// How long a dial waits for RDMA before it turns to TCP.
    pub patience_us: u64,
    /// Spin rather than sleep.
    pub busy_poll: bool,
    pub dealer: Dealer,
    pub tls: Tls,
    pub scrubs: ScrubDesk,
    pub favours: Favours,
    pub publisher: Publisher,
    pub neighbours: Vec<Neighbour>,
    pub briefing: watch::Receiver<Arc<Briefing>>,
    pub reports: watch::Sender<Vec<Option<Report>>>,
}

/// Another worker of this node.
pub struct Neighbour {
    pub core: u16,
    pub writer: pipe::Writer,
    pub reader: pipe::Reader,
}

/// Returns only if the io_uring fails.
pub fn run(mut worker: Worker, wiring: Wiring) -> io::Result<Infallible> {
    let Wiring {
        core,
        doorbell,
        clients,
        peers,
        patience_us,
        busy_poll,
        dealer,
        tls,
        mut scrubs,
        favours,
        mut publisher,
        mut neighbours,
        mut briefing,
        reports,
    } = wiring;
    let mut network = Network::new(doorbell)?;
    clients.into_iter().for_each(|listener| network.listen_for_clients(listener));
    if let Some(port) = peers {
        network.listen_for_peers(port, patience_us)?;
    }
    let mut streams = Streams::new(network, dealer, tls);
    let mut briefed = Arc::new(Briefing::default());
    briefing.mark_changed();
    loop {
        // Leases rest on this order. All of a turn's input is fixed before its clock is read, so
        // however long the thread is stopped, no request is judged by a time before it arrived.
        neighbours.iter_mut().for_each(|neighbour| neighbour.reader.mark());
        let has_news = briefing.has_changed().unwrap_or(false);
        let news = has_news.then(|| briefing.borrow_and_update().clone());
        let favour = favours.try_recv().ok();
        let now = clock::now();
        worker.set_time(now);
        worker.latency().begin_turn(now.mono_us);

        if let Some(news) = news {
            news.news(&briefed).for_each(|notice| worker.handle(notice));
            briefed = news;
        }
        scrubs.attend(&mut worker);
        let is_busy = favour.map(|favour| favour(&mut worker)).is_some();
        streams.receive(&mut worker);
        for Neighbour { core, reader, .. } in &mut neighbours {
            reader.read(|bytes| worker.receive_from_core(*core, bytes));
        }

        worker.turn();

        streams.send(&mut worker);
        neighbours.iter_mut().for_each(|neighbour| neighbour.send(&mut worker));
        if let Some(report) = worker.poll_report() {
            reports.send_modify(|reports| reports[usize::from(core)] = Some(report));
        }
        publisher.attend(&mut worker, now.mono_us);
        streams.wait(if busy_poll || is_busy { 0 } else { worker.wake_at_us() })?;
    }
}

impl Neighbour {
    /// Writes until nothing is pending or the ring is full. Room in it rings the doorbell.
    fn send(&mut self, worker: &mut Worker) {
        loop {
            let mut took_all = false;
            let has_more = worker.send_to_core(self.core, |bytes| {
                let written = self.writer.write(bytes);
                took_all = written > 0 && written == bytes.len();
                written
            });
            if !(has_more && took_all) {
                return;
            }
        }
    }
}
