//! Once its buffers have grown, a node serves gets and sets without allocating.
//!
//! The clock stands still here, because timers do allocate, at a rate that no load changes.

use std::io::Write;
use std::net::SocketAddr;

use crate::cluster::{Registration, View};
use crate::fuzz::{START, define, node, worker};
use crate::node::{Notice, Stream, Worker};
use crate::output::Output;
use crate::sys::allocations;

const KEYS: usize = 64;
const VALUE: [u8; 1000] = [b'v'; 1000];

/// One end of a socket: a worker, and its name for the stream.
type End = (usize, Stream);

/// Workers joined by buffers that are reused.
struct Site {
    /// Node by node.
    workers: Vec<Worker>,
    cores: usize,
    wires: Vec<[End; 2]>,
    clients: Vec<End>,
    buffer: Output,
    replies: Vec<u8>,
}

impl Site {
    fn new(code: &str, nodes: usize, cores: u16, memory_bytes: u64) -> Site {
        let (spec, all) =
            (define(code, nodes, cores, memory_bytes), Vec::from_iter((0..nodes).map(node)));
        let cores_of = |&me| (0..cores).map(move |core| (me, core));
        let workers = all.iter().flat_map(cores_of);
        let mut workers: Vec<_> =
            workers.map(|(me, core)| worker(me, &spec, core, cores, Default::default())).collect();
        // A worker's port is its place in `workers`.
        let address = |port| SocketAddr::from(([127, 0, 0, 1], port));
        let roster = (0..).zip(&all).map(|(at, &node): (u16, _)| Registration {
            peer_addresses: (0..cores).map(|core| address(at * cores + core)).collect(),
            ..Registration::plain(node, at.to_string(), address(0))
        });
        for worker in &mut workers {
            worker.handle(Notice::Roster { nodes: roster.clone().collect(), version: 1 });
            for group in 0..cores {
                worker.handle(Notice::View(View::first(
                    group.into(),
                    &all,
                    spec.0.code.data_columns(),
                )));
            }
            worker.handle(Notice::Confirmed { asked_us: START.mono_us });
        }
        let (mut wires, mut clients) = (Vec::new(), Vec::new());
        for at in 0..workers.len() {
            while let Some((stream, address)) = workers[at].poll_dial() {
                let to = usize::from(address.port());
                wires.push([(at, stream), (to, workers[to].open_peer().unwrap())]);
            }
            clients.push((at, workers[at].open_client().unwrap()));
        }
        let (buffer, replies) = Default::default();
        Site { workers, cores: cores.into(), wires, clients, buffer, replies }
    }

    /// Sends `requests` down each connection in turn, and checks that `expected` comes back.
    fn exchange(&mut self, requests: &[u8], expected: &[u8]) {
        for at in 0..self.clients.len() {
            let (worker, stream) = self.clients[at];
            self.replies.clear();
            self.workers[worker].receive(stream, requests);
            for _ in 0..100 {
                self.turn();
                self.workers[worker].take_output(stream, &mut self.buffer);
                self.buffer.drain_into(&mut self.replies);
                if self.replies.len() >= expected.len() {
                    break;
                }
            }
            assert!(self.replies == expected, "{}", self.replies.escape_ascii());
        }
    }

    fn turn(&mut self) {
        for from in 0..self.workers.len() {
            self.workers[from].turn();
            while self.workers[from].poll_ready().is_some() {}
            let first = from - from % self.cores;
            for to in (first..first + self.cores).filter(|&to| to != from) {
                let [sender, receiver] = self.workers.get_disjoint_mut([from, to]).unwrap();
                sender.send_to_core((to - first) as u16, |notes| {
                    receiver.receive_from_core((from - first) as u16, notes);
                    notes.len()
                });
            }
        }
        for [from, to] in self.wires.iter().flat_map(|&[a, b]| [[a, b], [b, a]]) {
            self.workers[from.0].take_output(from.1, &mut self.buffer);
            self.buffer.slices(0).for_each(|bytes| self.workers[to.0].receive(to.1, bytes));
            self.buffer.clear();
        }
    }
}

/// Sets and gets of these keys, with values in the index and in the arena, and their replies.
fn script(keys: impl Iterator<Item = usize>) -> [Vec<u8>; 2] {
    let (mut requests, mut replies) = (Vec::new(), Vec::new());
    for key in keys {
        let len = [8, 100, VALUE.len()][key % 3];
        let value = VALUE[..len].escape_ascii();
        write!(requests, "set {key:08} 0 0 {len}\r\n{value}\r\nget {key:08}\r\n").unwrap();
        write!(replies, "STORED\r\nVALUE {key:08} 0 {len}\r\n{value}\r\nEND\r\n").unwrap();
    }
    [requests, replies]
}

#[test]
fn steady_gets_and_sets_allocate_nothing() {
    for (code, nodes, cores) in [("copies:1", 1, 1), ("copies:1", 1, 2), ("rdp:4+2", 6, 1)] {
        let (mut site, [requests, replies]) =
            (Site::new(code, nodes, cores, 4 << 20), script(0..KEYS));
        let mut run =
            || allocations::during(|| (0..10).for_each(|_| site.exchange(&requests, &replies)));
        assert!(run() > 0, "the first requests must allocate, or nothing is counted");
        assert_eq!(run(), 0, "{code} with {cores} workers");
    }
}

#[test]
fn a_full_cache_evicts_without_allocating() {
    let scripts: Vec<_> = (0..400).map(|at| script(at * 30..(at + 1) * 30)).collect();
    let mut site = Site::new("copies:1", 1, 1, 256 << 10);
    let mut run = |scripts: &[[Vec<u8>; 2]]| {
        allocations::during(|| scripts.iter().for_each(|[ask, get]| site.exchange(ask, get)))
    };
    run(&scripts[..300]);
    assert_eq!(run(&scripts[300..]), 0);
    assert!(site.workers[0].counters().evictions > 10_000);
}
