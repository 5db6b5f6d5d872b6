//! Random requests in all three protocols get the same replies from memcached and from a cluster.
//!
//! The generators steer clear of the differences that `docs/protocol.md` lists.

mod binary;
mod text;

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::Command;
use std::thread;

use fastrand::Rng;

use crate::harness::{Client, LONG_LEASE, MIB, Process, Server, seeded_rng, wait_until};

const ROUNDS: usize = 400;
const REQUESTS_PER_ROUND: usize = 60;

/// Never numbers. memcached pads a shorter counter or not, depending on who else is reading it.
const PLAIN_KEYS: [&str; 5] = ["a", "b", "c", "some:longer:key", "\t\x7f"];
/// Never read, for the same reason.
const COUNTER_KEYS: [&str; 3] = ["m", "n", "o"];
/// Reads of large values may pass each other, so these are never stale or asked if they were read.
const LARGE_KEY: &str = "large";
/// Far enough apart to tell after rounding.
const EXPTIMES: [u32; 5] = [0, 0, 1000, 2000, 5000];
/// A Unix time in 1970.
const PAST: u32 = 2_592_001;

/// Draws requests. Equal seeds give equal requests, but for each server's own CAS tokens.
struct Dice {
    rng: Rng,
    /// Each key's token at the start of the round.
    tokens: Vec<(&'static str, Option<u64>)>,
}

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn one_in(&mut self, n: u32) -> bool {
        self.rng.u32(..n) == 0
    }

    fn any_key(&mut self) -> &'static str {
        self.tokens[self.rng.usize(..self.tokens.len())].0
    }

    fn readable_key(&mut self) -> &'static str {
        if self.one_in(12) { LARGE_KEY } else { self.pick(&PLAIN_KEYS) }
    }

    /// The key's token, which may be outdated by now, or else one that is too low or too high.
    fn token(&mut self, key: &str) -> u64 {
        let known = self.tokens.iter().find(|known| known.0 == key).and_then(|known| known.1);
        let (known, wrong) = (known.unwrap_or(u64::MAX), self.pick(&[0, u64::MAX]));
        if self.one_in(5) { wrong } else { known }
    }

    fn exptime(&mut self) -> u32 {
        if self.one_in(15) { PAST } else { self.pick(&EXPTIMES) }
    }

    /// No sum of these reaches 2^63. From there on, memcached looks for a minus sign beyond the end
    /// of the value, and calls it non-numeric if its memory happens to have one.
    fn number(&mut self) -> u64 {
        self.rng.u64(..) >> self.pick(&[10, 11, 40, 60, 63])
    }

    fn value(&mut self, key: &str) -> String {
        if COUNTER_KEYS.contains(&key) {
            return self.number().to_string();
        }
        let len = match key {
            LARGE_KEY if self.one_in(20) => 2 * MIB,
            LARGE_KEY => self.rng.usize(10_000..40_000),
            _ => self.pick(&[0, 1, 5, 31, 32, 33, 200]),
        };
        let mut value = self.rng.lowercase().to_string().repeat(len);
        if len > 4 && self.one_in(4) {
            value.replace_range(1..4, "\r\n\0");
        }
        value
    }
}

/// One of the two servers.
struct Side {
    client: Client,
    tokens: Vec<(&'static str, Option<u64>)>,
}

impl Side {
    fn new(addr: SocketAddr) -> Side {
        let keys = PLAIN_KEYS.into_iter().chain(COUNTER_KEYS).chain([LARGE_KEY]);
        Side { client: Client::connect(addr), tokens: keys.map(|key| (key, None)).collect() }
    }

    /// Returns a round's requests, and its replies without what may differ.
    fn play(&mut self, addr: SocketAddr, seed: u64) -> (Vec<u8>, Vec<String>) {
        let mut dice = Dice { rng: Rng::with_seed(seed), tokens: self.tokens.clone() };
        let is_binary = dice.one_in(3);
        let request = if is_binary { binary::request } else { text::request };
        let mut requests: Vec<u8> =
            (0..REQUESTS_PER_ROUND).flat_map(|_| request(&mut dice)).collect();
        if is_binary {
            requests.extend(binary::ending(&mut dice));
        }
        let output = converse(addr, &requests, dice.rng);
        let mut replies = if is_binary { binary::replies(&output) } else { text::replies(&output) };
        replies.extend(self.note_tokens());
        (requests, replies)
    }

    /// Says which keys have new tokens. `me` changes nothing.
    fn note_tokens(&mut self) -> Vec<String> {
        let lines: String = self.tokens.iter().map(|(key, _)| format!("me {key}\r\n")).collect();
        self.client.send(lines.as_bytes());
        let note = |(key, token): &mut (&str, Option<u64>)| {
            let line = self.client.read_line();
            let new = line.split(' ').find_map(|word| word.strip_prefix("cas=")?.parse().ok());
            let is_same = std::mem::replace(token, new) == new;
            format!("{key:?}: present {}, same token {is_same}", new.is_some())
        };
        self.tokens.iter_mut().map(note).collect()
    }
}

/// Sends `requests` in random pieces, half-closes, and returns all that comes back.
fn converse(addr: SocketAddr, mut requests: &[u8], mut rng: Rng) -> Vec<u8> {
    let client = Client::connect(addr);
    let (mut socket, mut output) = (client.socket(), Vec::new());
    let max_piece = (8 << rng.usize(..10)).max(requests.len() / 100);
    thread::scope(|scope| {
        scope.spawn(move || {
            while let Some(piece) =
                requests.split_off(..rng.usize(1..=max_piece).min(requests.len().max(1)))
            {
                socket.write_all(piece).unwrap();
                thread::yield_now();
            }
            // It fails if the last request has closed the connection already.
            let _ = socket.shutdown(Shutdown::Write);
        });
        socket.read_to_end(&mut output).unwrap_or_else(|error| panic!("{addr}: {error}"));
    });
    output
}

fn start_memcached(addr: SocketAddr) -> Process {
    let args = format!("-l {} -p {} -t 1 -m 256 -u nobody", addr.ip(), addr.port());
    let process = Process::spawn(Command::new("memcached").args(args.split(' ')));
    wait_until("memcached to listen", || TcpStream::connect(addr).is_ok());
    process
}

#[test]
fn a_cluster_answers_as_memcached_does() {
    let mut rng = seeded_rng();
    let server = Server::cluster(6, &format!("--no-restart -t 2 {LONG_LEASE}"));
    let oracle_addr = server.sandbox.addr(399);
    let _memcached = start_memcached(oracle_addr);
    let (mut oracle, mut cluster) = (Side::new(oracle_addr), Side::new(server.addr(0)));
    for round in 0..ROUNDS {
        let seed = rng.u64(..);
        let (requests, expected) = oracle.play(oracle_addr, seed);
        let (_, actual) = cluster.play(server.addr(round % 6), seed);
        if actual != expected {
            let lines = requests.split_inclusive(|&byte| byte == b'\n');
            lines.for_each(|line| println!("> {:.2000}", line.escape_ascii().to_string()));
            let same = actual.iter().zip(&expected).take_while(|(a, b)| a == b).count();
            expected[..same].iter().for_each(|reply| println!("< {reply:.200}"));
            panic!(
                "in round {round}, {:?} where memcached has {:?}",
                actual.get(same),
                expected.get(same)
            );
        }
    }
}
