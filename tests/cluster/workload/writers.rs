//! Concurrent clients. Each has keys of its own, and all increment the same few counters.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::crew::Crew;
use super::{LARGEST_VALUE_BYTES, Misses, Model, Op, random_value};
use crate::harness::{Client, Fleet, Reply, Request};

const WRITERS: usize = 4;
const KEYS_PER_WRITER: usize = 96;
/// Only a few keys get the largest values, or the writers alone would flush a small cache.
const LARGE_KEYS_PER_WRITER: usize = 2;
const COUNTERS: usize = 16;

pub struct Writers {
    crew: Crew<Writer>,
    gateways: Arc<Mutex<Vec<SocketAddr>>>,
    misses: Misses,
}

impl Writers {
    /// Starts the writers, spread over the nodes in `gateways`.
    pub fn start(fleet: &Fleet, gateways: &[usize], misses: Misses, rng: &mut Rng) -> Self {
        let mut client = fleet.client(gateways[0]);
        (0..COUNTERS).for_each(|counter| client.set(&counter_key(counter), b"0"));
        let addrs = spread(fleet, gateways);
        let gateways = Arc::new(Mutex::new(addrs.clone()));
        let writer = |(id, gateway)| Writer {
            id,
            gateway,
            gateways: Arc::clone(&gateways),
            client: Client::connect(gateway),
            rng: rng.fork(),
            model: Model::new(misses),
            misses,
            counts: Default::default(),
            longest_pause: Duration::ZERO,
        };
        let crew = Crew::start(addrs.into_iter().enumerate().map(writer), Writer::round);
        Self { crew, gateways, misses }
    }

    /// Returns once the writers use only the nodes in `gateways`.
    pub fn move_to(&self, fleet: &Fleet, gateways: &[usize]) {
        *self.gateways.lock().unwrap() = spread(fleet, gateways);
        // The first of these may have begun already.
        self.advance(2);
    }

    /// Waits until every writer has done `rounds` more rounds.
    pub fn advance(&self, rounds: u64) {
        self.crew.advance(rounds);
    }

    /// Stops the writers, and checks their keys and the counters through every live node.
    pub fn finish(self, fleet: &Fleet) {
        let mut writers = self.crew.stop();
        let pause = writers.iter().map(|writer| writer.longest_pause).max().unwrap();
        println!("longest pause: {pause:.0?}");

        let mut clients = fleet.clients();
        for client in &mut clients {
            let hits: usize = writers.iter_mut().map(|writer| writer.model.verify(client)).sum();
            assert!(hits > 0, "none of the writers' keys is left");
        }
        for counter in 0..COUNTERS {
            let counts = writers.iter().flat_map(|writer| &writer.counts[counter]);
            check_counter(
                &counter_key(counter),
                counts.copied().collect(),
                self.misses,
                &mut clients,
            );
        }
    }
}

/// Each writer's gateway.
fn spread(fleet: &Fleet, gateways: &[usize]) -> Vec<SocketAddr> {
    gateways.iter().cycle().take(WRITERS).map(|&node| fleet.addr(node)).collect()
}

/// If each increment took effect once, the answers were 1, 2, ... n in some order.
fn check_counter(key: &str, mut counts: Vec<u64>, misses: Misses, clients: &mut [Client]) {
    counts.sort_unstable();
    for (expected, &count) in (1..).zip(&counts) {
        assert_eq!(count, expected, "{key}: an increment was lost or applied twice");
    }
    for client in clients {
        match client.get(key).map(String::from_utf8) {
            Some(value) => assert_eq!(value, Ok(counts.len().to_string()), "{key}"),
            None => assert!(misses == Misses::Allowed, "{key} is gone"),
        }
    }
}

struct Writer {
    id: usize,
    gateway: SocketAddr,
    /// Where each writer should be.
    gateways: Arc<Mutex<Vec<SocketAddr>>>,
    client: Client,
    rng: Rng,
    model: Model,
    misses: Misses,
    /// What each increment of each counter was answered with.
    counts: [Vec<u64>; COUNTERS],
    longest_pause: Duration,
}

impl Writer {
    fn round(&mut self) -> bool {
        let gateway = self.gateways.lock().unwrap()[self.id];
        if gateway != self.gateway {
            (self.gateway, self.client) = (gateway, Client::connect(gateway));
        }
        let start = Instant::now();
        let depth = if self.rng.bool() { 1 } else { self.rng.usize(2..=16) };
        if self.rng.u32(..4) == 0 {
            self.increment(depth);
        } else {
            let ops = self.random_ops(depth);
            self.model.run(&mut self.client, ops);
        }
        self.longest_pause = self.longest_pause.max(start.elapsed());
        true
    }

    fn increment(&mut self, depth: usize) {
        let counters: Vec<usize> = (0..depth).map(|_| self.rng.usize(..COUNTERS)).collect();
        let incr = |&counter| Request::line(format!("incr {} 1", counter_key(counter)));
        let replies = self.client.pipeline(counters.iter().map(incr));
        for (counter, reply) in counters.into_iter().zip(replies) {
            match &reply {
                Reply::Line(line) if let Ok(count) = line.parse() => {
                    self.counts[counter].push(count)
                }
                _ if reply.is("NOT_FOUND") && self.misses == Misses::Allowed => {}
                _ => panic!("incr {} was answered with {reply:?}", counter_key(counter)),
            }
        }
    }

    /// Neighbours often share a key, so that the order within a pipeline matters.
    fn random_ops(&mut self, depth: usize) -> Vec<(String, Op)> {
        let mut index = self.rng.usize(..KEYS_PER_WRITER);
        let mut ops = Vec::new();
        for _ in 0..depth {
            if self.rng.bool() {
                index = self.rng.usize(..KEYS_PER_WRITER);
            }
            let key = format!("writer{}:{index}", self.id);
            let max_len = if index < LARGE_KEYS_PER_WRITER { LARGEST_VALUE_BYTES } else { 20_000 };
            let op = self.random_op(&key, max_len);
            ops.push((key, op));
        }
        ops
    }

    fn random_op(&mut self, key: &str, max_len: usize) -> Op {
        let rng = &mut self.rng;
        let flags = rng.u32(..);
        match rng.u32(..16) {
            0..5 => Op::Gets,
            5..9 => Op::Set { value: random_value(rng, max_len), flags },
            9 => Op::Add { value: random_value(rng, max_len), flags },
            10..12 => {
                let token = self.model.last_token(key).unwrap_or(0);
                Op::Cas { value: random_value(rng, max_len), flags, token }
            }
            12..14 => Op::Append(random_value(rng, 300)),
            14 => Op::Touch,
            _ => Op::Delete,
        }
    }
}

fn counter_key(counter: usize) -> String {
    format!("counter:{counter}")
}
