//! A worker's peer sockets: each is a handshake first, and then the wire of a link.

use std::net::SocketAddr;

use sha2::{Digest, Sha256};
use slab::Slab;
use tracing::warn;

use super::lane::{Lane, Sink};
use super::{Flow, Setup};
use crate::cluster::Node;
use crate::output::Output;
use crate::protocol::peer::{Handshake, Hello, Identity, NO_LANE, Refusal};

/// Unproven sockets at one time. Past it the oldest goes, so strangers cannot lock peers out.
const MAX_HANDSHAKES: usize = 1024;
/// A peer that is refused tries again and again; its cause is logged this often.
const REFUSAL_LOG_US: u64 = 10_000_000;

pub struct Peers {
    sockets: Slab<Socket>,
    hello: Hello,
    secret: Vec<u8>,
    entropy: [u8; 32],
    challenges: u64,
    timeout_us: u64,
    retry_us: u64,
    /// Each kind of refusal, and when it was last logged.
    logged: Vec<(std::mem::Discriminant<Refusal>, u64)>,
    /// Sockets that the driver should look at.
    pub ready: Vec<u32>,
}

struct Socket {
    state: State,
    /// The lane's position on this worker, and the node at the other end, once known.
    link: Option<(usize, Node)>,
    /// What is left of the handshake's output.
    output: Vec<u8>,
    opened_us: u64,
    is_rdma: bool,
}

enum State {
    Greeting(Box<Handshake>),
    Linked,
    Refused,
    Ended,
}

impl Peers {
    pub fn new(setup: &Setup) -> Peers {
        let spec = &setup.spec;
        let identity = Identity::of(spec);
        let (node, name) = (setup.node, setup.name.clone());
        Peers {
            sockets: Slab::new(),
            hello: Hello { identity, node, name, wants: None, challenge: [0; 32] },
            secret: setup.secret.clone(),
            entropy: setup.entropy,
            challenges: 0,
            timeout_us: 2 * spec.lease_us(),
            retry_us: spec.heartbeat_us() / 2,
            logged: Vec::new(),
            ready: Vec::new(),
        }
    }

    /// Takes a socket that a peer, or anyone, has opened.
    pub fn accept(&mut self, now_us: u64) -> u32 {
        let greeting = self.sockets.iter().filter(|(_, s)| matches!(s.state, State::Greeting(_)));
        if greeting.clone().count() >= MAX_HANDSHAKES
            && let Some((oldest, _)) = greeting.min_by_key(|(_, socket)| socket.opened_us)
        {
            self.end(oldest as u32);
        }
        self.open(None, None, now_us)
    }

    pub fn poll_dial(&mut self, lanes: &mut [Lane], now_us: u64) -> Option<(u32, SocketAddr)> {
        lanes.iter_mut().enumerate().find_map(|(position, lane)| {
            let (node, address) = lane.links.poll_dial(self.timeout_us)?;
            Some((self.open(Some((position, node)), Some((node, lane.number)), now_us), address))
        })
    }

    fn open(
        &mut self,
        link: Option<(usize, Node)>,
        wants: Option<(Node, u16)>,
        now_us: u64,
    ) -> u32 {
        self.challenges += 1;
        let digest =
            Sha256::new_with_prefix(self.entropy).chain_update(self.challenges.to_le_bytes());
        let hello = Hello { wants, challenge: digest.finalize().into(), ..self.hello.clone() };
        let mut handshake = Box::new(Handshake::new(hello, &self.secret));
        let output = std::mem::take(&mut handshake.output);
        let state = State::Greeting(handshake);
        let socket = Socket { state, link, output, opened_us: now_us, is_rdma: false };
        let id = self.sockets.insert(socket) as u32;
        self.ready.push(id);
        id
    }

    pub fn receive(
        &mut self,
        id: u32,
        bytes: &[u8],
        lanes: &mut [Lane],
        now_us: u64,
        sink: &mut Sink<'_>,
    ) {
        let socket = &mut self.sockets[id as usize];
        match (&mut socket.state, socket.link) {
            (State::Linked, Some((lane, node))) if lanes[lane].links.is_attached(node, id) => {
                lanes[lane].receive(node, bytes, sink);
            }
            (State::Greeting(handshake), _) => {
                let result = handshake.receive(bytes);
                socket.output.append(&mut handshake.output);
                let name = handshake.their_name().map(str::to_owned);
                self.ready.push(id);
                match result {
                    Ok(None) => {}
                    Ok(Some((hello, rest))) => {
                        self.attach(id, hello, lanes, now_us);
                        self.receive(id, &rest, lanes, now_us, sink);
                    }
                    Err(refusal) => self.refuse(id, name, &refusal, now_us),
                }
            }
            _ => {}
        }
    }

    fn attach(&mut self, id: u32, hello: Hello, lanes: &mut [Lane], now_us: u64) {
        let socket = &mut self.sockets[id as usize];
        let wanted =
            hello.wants.and_then(|(_, number)| lanes.iter().position(|l| l.number == number));
        let lane = socket.link.map(|(lane, _)| lane).or(wanted);
        match lane.filter(|&lane| lanes[lane].links.attach(hello.node, hello.name.clone(), id)) {
            Some(lane) => (socket.state, socket.link) = (State::Linked, Some((lane, hello.node))),
            None if matches!(hello.wants, Some((_, NO_LANE))) => socket.state = State::Refused,
            None => self.refuse(id, Some(hello.name), &Refusal::Unwelcome, now_us),
        }
    }

    fn refuse(&mut self, id: u32, name: Option<String>, refusal: &Refusal, now_us: u64) {
        self.sockets[id as usize].state = State::Refused;
        let kind = std::mem::discriminant(refusal);
        self.logged.retain(|&(_, at_us)| now_us < at_us + REFUSAL_LOG_US);
        if self.logged.iter().all(|logged| logged.0 != kind) {
            self.logged.push((kind, now_us));
            warn!(peer = ?name.as_deref().unwrap_or("unnamed"), "no link: {refusal}");
        }
    }

    pub fn note_rdma(&mut self, id: u32) {
        self.sockets[id as usize].is_rdma = true;
    }

    /// How many links are up over RDMA, or over TCP.
    pub fn count_links(&self, is_rdma: bool, lanes: &[Lane]) -> u64 {
        let is_up = |id: usize, socket: &Socket| {
            socket.link.is_some_and(|(lane, node)| lanes[lane].links.is_attached(node, id as u32))
        };
        self.sockets.iter().filter(|&(id, s)| s.is_rdma == is_rdma && is_up(id, s)).count() as u64
    }

    /// Asks the driver to close a socket.
    pub fn end(&mut self, id: u32) {
        self.sockets[id as usize].state = State::Ended;
        self.ready.push(id);
    }

    pub fn close(&mut self, id: u32, lanes: &mut [Lane]) {
        if let Some((lane, node)) = self.sockets.remove(id as usize).link {
            lanes[lane].links.note_closed(node, id, self.retry_us);
        }
        self.ready.retain(|&ready| ready != id);
    }

    /// Ends the handshakes that have taken too long.
    pub fn expire(&mut self, now_us: u64) {
        for (id, socket) in &mut self.sockets {
            if !matches!(socket.state, State::Linked)
                && now_us >= socket.opened_us + self.timeout_us
            {
                socket.state = State::Ended;
                self.ready.push(id as u32);
            }
        }
    }

    /// Notes the sockets that their links have dropped, or have output for.
    pub fn collect_ready(&mut self, lanes: &mut [Lane]) {
        for lane in lanes {
            let dropped = lane.links.dropped_streams.drain(..);
            self.ready.extend(dropped.filter(|&id| self.sockets.contains(id as usize)));
            self.ready.extend(lane.links.streams_with_output());
        }
    }

    pub fn take_output(&mut self, id: u32, lanes: &mut [Lane], into: &mut Output) {
        let is_open = self.flow(id, lanes) == Flow::Open;
        let socket = &mut self.sockets[id as usize];
        into.bytes.append(&mut socket.output);
        if let (State::Linked, Some((lane, node)), true) = (&socket.state, socket.link, is_open) {
            lanes[lane].links.link(node).into_iter().for_each(|link| link.take_output(into));
        }
    }

    pub fn flow(&self, id: u32, lanes: &[Lane]) -> Flow {
        let socket = &self.sockets[id as usize];
        match (&socket.state, socket.link) {
            (State::Greeting(_), _) => Flow::Open,
            (State::Linked, Some((lane, node))) if lanes[lane].links.is_attached(node, id) => {
                Flow::Open
            }
            (State::Refused, _) => Flow::Finished,
            _ => Flow::Aborted,
        }
    }
}
