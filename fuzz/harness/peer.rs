//! One node of an `rdp:2+2` group, whose three peers know the secret and say what the input says.
//!
//! The first byte picks the node. Steps follow, each `| kind | peer | length | bytes |`. Most kinds
//! put the bytes in a valid envelope, so that they reach the shard rather than the frame decoder.

use sha2::{Digest, Sha256};

use super::{SECRET, START, define, node, worker};
use crate::cluster::{Node, Owner, State, View};
use crate::frame;
use crate::node::{Flow, Notice, Stream, Worker};
use crate::output::Output;
use crate::protocol::peer::{
    Body, Channel, Handshake, Hello, Identity, Message, Replication, Request, Segment,
};
use crate::slots::{SLOTS, Slots};
use crate::time::Time;

const CODE: &str = "rdp:2+2";
const NODES: usize = 4;

struct Stage {
    worker: Worker,
    me: Node,
    view: View,
    peers: Vec<(Node, Stream)>,
    client: Stream,
    now: Time,
    /// The last request's number, and the last update's by column.
    sequence: u64,
    xids: [u64; 2],
}

/// Fuzzes the peer protocol.
pub fn peer(input: &[u8]) {
    let Some((&me, mut steps)) = input.split_first() else { return };
    let mut stage = Stage::new(usize::from(me) % NODES);
    while let [kind, peer, len, rest @ ..] = steps {
        let bytes;
        (bytes, steps) = rest.split_at(rest.len().min((*len).into()));
        stage.step(*kind, stage.peers[usize::from(*peer) % stage.peers.len()], bytes);
        stage.turn();
    }
}

impl Stage {
    fn new(me: usize) -> Stage {
        let nodes: Vec<_> = (0..NODES).map(node).collect();
        let (me, view) = (nodes[me], View::first(0, &nodes, 2));
        let mut worker = worker(me, &define(CODE, NODES, 1, 192 << 10), 0, 1, Default::default());
        worker.handle(Notice::View(view.clone()));
        worker.handle(Notice::Confirmed { asked_us: START.mono_us });
        let others = nodes.into_iter().filter(|&node| node != me);
        let peers = others.map(|node| (node, connect(node, me, &mut worker))).collect();
        let client = worker.open_client().expect("room for one client");
        Stage { worker, me, view, peers, client, now: START, sequence: 0, xids: [0; 2] }
    }

    fn step(&mut self, kind: u8, (from, stream): (Node, Stream), bytes: &[u8]) {
        let column_of = |node| self.view.owned_by(node).unwrap_or(0);
        match kind % 10 {
            0 => self.worker.receive(stream, bytes),
            1 => self.send_frame(stream, Channel::Control, bytes),
            2 => frame::decode_next(&mut &*bytes)
                .into_iter()
                .for_each(|body| self.send(stream, body)),
            3 => {
                self.sequence += 1;
                let (column, sequence) = (column_of(self.me), self.sequence);
                // No key is this long, so the byte can stand for the steps of a slot move.
                let (slots, generation, errand) = match bytes {
                    [0xff, step @ ..] => (slots_of(1 - column), 1, [&[1], step].concat()),
                    command => (slots_of(column), 0, [&[0], command].concat()),
                };
                let request =
                    Request { column, sequence, confirmed: 0, slots, generation, errand: &errand };
                self.send(stream, Body::Request(request));
            }
            4 => {
                let column = column_of(from);
                self.xids[usize::from(column)] += 1;
                let xid = self.xids[usize::from(column)];
                let update =
                    Replication::Update { xid, stable: xid - 1, is_last: true, entries: bytes };
                for step in [update, Replication::Heartbeat { stable: xid, asked_us: 0 }] {
                    self.send(stream, Body::Log { column, step });
                }
            }
            5 => self.follow(),
            6 => self.lose_first_node(),
            7 => self.readmit(),
            8 if self.worker.flow(self.client) == Flow::Open => {
                self.worker.receive(self.client, bytes)
            }
            _ => {
                let passed_us = 10_000 * u64::from(bytes.first().copied().unwrap_or(1));
                self.now = Time {
                    mono_us: self.now.mono_us + passed_us,
                    unix_us: self.now.unix_us + passed_us,
                };
                self.worker.set_time(self.now);
            }
        }
    }

    /// If the node is an owner, its followers resume and grant it a lease.
    fn follow(&mut self) {
        let Some(column) = self.view.owned_by(self.me) else { return };
        for (node, stream) in self.peers.clone() {
            if self.view.role(node).is_some_and(|role| role.follows(column)) {
                let grant = Replication::Grant { asked_us: self.now.mono_us };
                for step in [Replication::Resumed { needs_index: false }, grant] {
                    self.send(stream, Body::Log { column, step });
                }
            }
        }
    }

    /// The row parity takes over column 0.
    fn lose_first_node(&mut self) {
        if self.view.epoch == 1 {
            self.view.roles.remove(0);
            let substitute = &mut self.view.roles[1];
            (substitute.column, substitute.state) = (0, State::Converting);
            self.view.owners[0] = Owner::Node(substitute.node);
            self.next_epoch();
        }
    }

    /// The diagonal parity starts again as a newcomer.
    fn readmit(&mut self) {
        let newcomer = self.view.roles.last_mut().expect("a group has shards");
        (newcomer.joined, newcomer.state) = (self.view.epoch + 1, State::Building);
        self.next_epoch();
    }

    fn next_epoch(&mut self) {
        self.view.epoch += 1;
        self.worker.handle(Notice::View(self.view.clone()));
    }

    fn send(&mut self, stream: Stream, body: Body<'_>) {
        let (channel, mut bytes) = (body.channel(), Vec::new());
        frame::encode(&Message::Group { group: 0, epoch: self.view.epoch, body }, &mut bytes);
        self.send_frame(stream, channel, &bytes);
    }

    fn send_frame(&mut self, stream: Stream, channel: Channel, message: &[u8]) {
        let mut bytes = Vec::new();
        Segment::Data(channel, &[&(message.len() as u32).to_le_bytes(), message].concat())
            .write(&mut bytes);
        self.worker.receive(stream, &bytes);
    }

    fn turn(&mut self) {
        self.worker.turn();
        while let Some(stream) = self.worker.poll_ready() {
            self.worker.take_output(stream, &mut Output::default());
        }
        self.worker.poll_report();
    }
}

/// Dials the worker as `from`, and proves the secret.
fn connect(from: Node, to: Node, worker: &mut Worker) -> Stream {
    let fingerprint = xxhash_rust::xxh3::xxh3_64(&Sha256::digest([0; 8]));
    let identity = Identity { cluster: "fuzz".into(), code: CODE.into(), fingerprint };
    let hello = Hello {
        identity,
        node: from,
        name: "puppet".into(),
        wants: Some((to, 0)),
        challenge: [0; 32],
    };
    let mut handshake = Handshake::new(hello, SECRET);
    let stream = worker.open_peer().expect("the worker has a lane");
    let mut exchange = || {
        let mut answer = Output::default();
        worker.receive(stream, &std::mem::take(&mut handshake.output));
        worker.take_output(stream, &mut answer);
        handshake.receive(&answer.bytes).expect("the handshake is valid").is_some()
    };
    assert!(!exchange() && exchange(), "a handshake takes two round trips");
    let mut credits = Vec::new();
    Segment::Credits([0; Channel::ALL.len()]).write(&mut credits);
    worker.receive(stream, &credits);
    stream
}

fn slots_of(column: u8) -> Slots {
    let start = u16::from(column) * SLOTS / 2;
    Slots::new(start, start + SLOTS / 2)
}
