//! Everything one pinned thread decides, with no I/O.
//!
//! One turn of the driver: [`Worker::set_time`], any input, [`Worker::turn`], then the `poll_*`
//! calls and the output.

mod notes;
mod snapshots;
mod timeouts;

use std::mem;
use std::net::SocketAddr;
use std::rc::Rc;

use self::timeouts::Timeouts;
use super::budget::Budget;
use super::clients::Clients;
use super::connection::{Connection, Front};
use super::cores::Cores;
use super::lane::{Lane, Shared};
use super::latency::Latency;
use super::peers::Peers;
use super::router::{Map, Router};
use super::{ClientOptions, Counters, Flow, Host, Notice, Setup, Stream, discovery};
use crate::cluster::{GroupId, Report, Spec};
use crate::native::Welcome;
use crate::output::Output;
use crate::protocol::peer::Findings;
use crate::time::Time;

/// Timers are checked this many times per heartbeat.
const TICKS_PER_HEARTBEAT: u64 = 4;
/// Reports and upkeep go by ticks too, and a long lease is no reason for them to be slow.
const MAX_TICK_US: u64 = 25_000;

pub struct Worker {
    spec: Rc<Spec>,
    host: Rc<dyn Host>,
    now: Time,
    map: Map,
    lanes: Vec<Lane>,
    clients: Clients,
    max_clients: usize,
    client_options: Rc<ClientOptions>,
    timeouts: Timeouts,
    /// What discovery answers.
    directory: Vec<u8>,
    front: Front,
    /// `stats reset` moves only this, so that [`Worker::counters`] never fall.
    counters_at_reset: Counters,
    cores: Cores,
    peers: Peers,
    tick_at_us: u64,
    heartbeat_at_us: u64,
    is_maintenance_urgent: bool,
    is_report_due: bool,
    reported: Option<Report>,
}

impl Worker {
    pub fn new(setup: Setup, now: Time) -> Worker {
        let peers = Peers::new(&setup);
        let spec = Rc::new(setup.spec);
        let lane = |number| {
            let (spec, layout) = (spec.clone(), setup.layout.clone());
            let (trusted_until_us, custody) = Default::default();
            let shared = Shared { spec, layout, me: setup.node, now, trusted_until_us, custody };
            Lane::new(number, shared, setup.host.clone())
        };
        let (worker, workers, max_value_bytes) =
            (setup.core, setup.cores, spec.limits.max_value_bytes);
        Worker {
            front: Front::new(Welcome { worker, workers, max_value_bytes, keeps_snapshots: false }),
            lanes: (setup.core..spec.lanes).step_by(setup.cores.into()).map(lane).collect(),
            map: Map::new(&spec, &setup.layout, setup.cores),
            timeouts: Timeouts::new(&setup.client_options, &spec, now.mono_us),
            spec,
            host: setup.host,
            now,
            clients: Clients::new(Budget::new(setup.client_options.buffers, setup.cores.into())),
            // Connections that are half-closed or closed, and are still owed answers, count here
            // and not toward `-c`.
            max_clients: setup.max_connections.max(64).saturating_mul(4),
            client_options: Rc::new(setup.client_options),
            directory: discovery::directory(0, &[]),
            counters_at_reset: Counters::default(),
            cores: Cores::new(setup.core, setup.cores),
            peers,
            tick_at_us: now.mono_us,
            heartbeat_at_us: now.mono_us,
            is_maintenance_urgent: false,
            is_report_due: false,
            reported: None,
        }
    }

    /// Leases rest on this: read the clock only after the input that follows has arrived.
    pub fn set_time(&mut self, now: Time) {
        self.now = now;
        for lane in &mut self.lanes {
            lane.shared.now = now;
            lane.links.set_time(now.mono_us);
        }
    }

    pub fn handle(&mut self, notice: Notice) {
        let Worker { spec, lanes, clients, cores, .. } = self;
        match notice {
            Notice::Layout(layout) if layout.version <= self.map.version => {}
            Notice::Layout(layout) => {
                for lane in lanes {
                    lane.set_layout(layout.clone(), &mut clients.sink(cores));
                }
                self.map = Map::new(spec, &layout, cores.count());
            }
            Notice::View(view) => {
                let (group, sink) = (view.group, &mut clients.sink(cores));
                let lane = lanes.iter_mut().find(|lane| lane.number == spec.lane_of(group));
                if let Some(Err(cause)) = lane.map(|lane| lane.adopt(view, sink)) {
                    tracing::error!(group, "the coordinator holds {cause}");
                }
            }
            Notice::Roster { nodes, version } => {
                lanes.iter_mut().for_each(|lane| lane.links.set_roster(&nodes));
                self.directory = discovery::directory(version, &nodes);
            }
            Notice::Chart(chart) => self.front.set_chart(&chart),
            Notice::Scrub(number) => lanes.iter_mut().for_each(|lane| lane.start_scrub(number)),
            Notice::Confirmed { asked_us } => {
                lanes
                    .iter_mut()
                    .for_each(|lane| lane.shared.trusted_until_us = asked_us + spec.trust_us());
            }
        }
    }

    /// `None`: refuse the connection.
    pub fn open_client(&mut self) -> Option<Stream> {
        let has_room = self.clients.table.len() < self.max_clients;
        let connection =
            Connection::new(self.spec.limits.max_value_bytes, self.client_options.clone());
        has_room.then(|| Stream::Client(self.clients.open(connection, self.now.mono_us)))
    }

    /// Notes where a client connects from, for `stats conns`.
    pub fn locate_client(&mut self, stream: Stream, address: Option<SocketAddr>) {
        if let Stream::Client(id) = stream {
            self.clients.table[id as usize].address = address;
        }
    }

    pub fn count_refused_client(&mut self) {
        self.clients.counters.rejected_connections += 1;
    }

    /// For a socket accepted on this worker's peer port. `None`: close it.
    pub fn open_peer(&mut self) -> Option<Stream> {
        (!self.lanes.is_empty()).then(|| Stream::Peer(self.peers.accept(self.now.mono_us)))
    }

    /// A peer to connect to. If that fails, [`Worker::close`] the stream.
    pub fn poll_dial(&mut self) -> Option<(Stream, SocketAddr)> {
        let (id, address) = self.peers.poll_dial(&mut self.lanes, self.now.mono_us)?;
        Some((Stream::Peer(id), address))
    }

    /// The stream is carried by RDMA. Only `stats` cares.
    pub fn note_rdma(&mut self, stream: Stream) {
        if let Stream::Peer(id) = stream {
            self.peers.note_rdma(id);
        }
    }

    pub fn receive(&mut self, stream: Stream, bytes: &[u8]) {
        match stream {
            Stream::Client(id) => {
                self.clients.counters.bytes_read += bytes.len() as u64;
                self.clients.table[id as usize].heard_us = self.now.mono_us;
                self.run_client(id, |connection, router| connection.receive(bytes, router));
            }
            Stream::Peer(id) => {
                let sink = &mut self.clients.sink(&mut self.cores);
                self.peers.receive(id, bytes, &mut self.lanes, self.now.mono_us, sink);
            }
        }
    }

    /// The other side will send no more.
    pub fn receive_end(&mut self, stream: Stream) {
        match stream {
            Stream::Client(id) => {
                self.clients.table[id as usize].connection.receive_end();
                self.clients.wake(id);
            }
            Stream::Peer(id) => self.peers.end(id),
        }
    }

    /// Whether the node should stop once this stream is closed.
    pub fn asks_shutdown(&self, stream: Stream) -> bool {
        let Stream::Client(id) = stream else { return false };
        self.clients.table[id as usize].connection.asks_shutdown()
    }

    /// The driver has given up the socket. Call it exactly once per stream.
    pub fn close(&mut self, stream: Stream) {
        match stream {
            Stream::Client(id) => self.clients.close(id, self.now.mono_us),
            Stream::Peer(id) => self.peers.close(id, &mut self.lanes),
        }
    }

    fn run_client(&mut self, id: u32, run: impl FnOnce(&mut Connection, &mut Router<'_>)) {
        let client = &mut self.clients.table[id as usize];
        let mut router = Router {
            client: id,
            gather: &mut client.gather,
            map: &self.map,
            directory: &self.directory,
            front: &self.front,
            lanes: &mut self.lanes,
            cores: &mut self.cores,
            counters: &mut self.clients.counters,
        };
        client.connection.set_room(self.clients.budget.room());
        run(&mut client.connection, &mut router);
        self.clients.mark_ready(id);
    }

    /// Acts on the timers and on all of this turn's input, in batches.
    pub fn turn(&mut self) {
        if self.now.mono_us >= self.tick_at_us {
            self.tick();
        }
        self.cancel_for_the_gone();
        if self.is_maintenance_urgent {
            let urgent_lanes = self.lanes.iter_mut().map(Lane::maintain).filter(|&urgent| urgent);
            self.is_maintenance_urgent = urgent_lanes.count() > 0;
        }
        // Answers let connections go on, and what they then send should leave in this batch too.
        for _ in 0..2 {
            while let Some(id) = self.clients.next_awake() {
                self.run_client(id, |connection, router| connection.resume(router));
            }
            if self.cores.has_own_notes() {
                self.read_notes(self.cores.me);
            }
            for lane in &mut self.lanes {
                lane.advance(&mut self.clients.sink(&mut self.cores));
            }
            if !self.has_work() {
                break;
            }
        }
        self.peers.collect_ready(&mut self.lanes);
    }

    fn tick(&mut self) {
        let (now_us, heartbeat_us) = (self.now.mono_us, self.spec.heartbeat_us());
        let next_multiple = |interval_us: u64| (now_us / interval_us + 1) * interval_us;
        let stalled_us = now_us - self.tick_at_us;
        let tick_us = (heartbeat_us / TICKS_PER_HEARTBEAT).min(MAX_TICK_US);
        self.tick_at_us = next_multiple(tick_us);
        self.lanes.iter_mut().for_each(|lane| lane.check_silence(stalled_us));
        self.peers.expire(now_us);
        self.time_out();
        self.clients.revoke_stalled(tick_us);
        if now_us >= self.heartbeat_at_us {
            self.heartbeat_at_us = next_multiple(heartbeat_us);
            self.lanes.iter_mut().for_each(Lane::heartbeat);
            self.cores.relax();
            self.clients.relax();
        }
        (self.is_maintenance_urgent, self.is_report_due) = (true, true);
    }

    fn has_work(&self) -> bool {
        self.clients.is_any_awake()
            || self.cores.has_own_notes()
            || self.lanes.iter().any(|lane| lane.is_busy)
    }

    /// When the next turn is due even without input. It may be now.
    pub fn wake_at_us(&self) -> u64 {
        if self.has_work() || self.is_maintenance_urgent {
            self.now.mono_us
        } else {
            self.tick_at_us
        }
    }

    /// A stream whose output or flow may have changed.
    pub fn poll_ready(&mut self) -> Option<Stream> {
        let peer = self.peers.ready.pop().map(Stream::Peer);
        peer.or_else(|| self.clients.next_ready().map(Stream::Client))
    }

    /// Moves what there is to send into `into`, which is empty. Call it whenever the stream is
    /// ready or a send has finished, but not while one is in flight.
    pub fn take_output(&mut self, stream: Stream, into: &mut Output) {
        match stream {
            Stream::Client(id) => self.clients.take_output(id, &mut into.bytes),
            Stream::Peer(id) => self.peers.take_output(id, &mut self.lanes, into),
        }
    }

    pub fn flow(&self, stream: Stream) -> Flow {
        match stream {
            Stream::Client(id) => self.clients.flow(id),
            Stream::Peer(id) => self.peers.flow(id, &self.lanes),
        }
    }

    /// While this holds, the driver receives only a little at a time from each client.
    pub fn is_short_of_buffers(&self) -> bool {
        self.clients.budget.is_tight()
    }

    /// What the connections really have in memory, and how many there are.
    #[cfg(test)]
    pub fn buffered_bytes(&self) -> (usize, usize) {
        let table = &self.clients.table;
        (table.iter().map(|(_, client)| client.connection.buffered_bytes()).sum(), table.len())
    }

    /// This worker's part of the node's report, when it has changed.
    pub fn poll_report(&mut self) -> Option<Report> {
        if !mem::take(&mut self.is_report_due) {
            return None;
        }
        let mut report = Report::default();
        self.lanes.iter().for_each(|lane| lane.report(&mut report));
        (self.reported.as_ref() != Some(&report)).then(|| self.reported.insert(report).clone())
    }

    /// What every shard of its lanes, on any node, has last said of itself.
    pub fn heard(&self) -> impl Iterator<Item = super::Heard> {
        self.lanes.iter().flat_map(Lane::heard)
    }

    /// A group whose scrub has finished, after the number that it was asked for under.
    pub fn poll_scrub(&mut self) -> Option<(u64, GroupId, Findings)> {
        self.lanes.iter_mut().find_map(Lane::poll_scrub)
    }

    /// For a driver that times requests, by marking the start and end of each turn.
    pub fn latency(&mut self) -> &mut Latency {
        &mut self.clients.counters.latency
    }

    pub fn counters(&self) -> Counters {
        let mut counters = self.clients.counters;
        self.lanes.iter().for_each(|lane| counters.merge(&lane.counters()));
        counters.client_buffer_bytes = self.clients.budget.used_bytes() as u64;
        counters.client_buffer_waits = self.clients.budget.count_waiting() as u64;
        counters.peer_links_tcp = self.peers.count_links(false, &self.lanes);
        counters.peer_links_rdma = self.peers.count_links(true, &self.lanes);
        counters
    }

    /// The layout and the epoch of `group` that this worker goes by, if it has that group's lane.
    #[cfg(test)]
    pub fn knowledge_of(&self, group: GroupId) -> Option<(&crate::cluster::Layout, Option<u64>)> {
        let lane = self.lanes.iter().find(|lane| lane.number == self.spec.lane_of(group))?;
        Some((&lane.shared.layout, lane.epoch_of(group)))
    }

    /// This worker's shard of `group`, for checking parity.
    #[cfg(test)]
    pub fn shard(&mut self, group: GroupId) -> Option<&mut crate::group::Shard> {
        self.lanes.iter_mut().find_map(|lane| lane.shard(group))
    }
}
