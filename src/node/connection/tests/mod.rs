//! Drives connections against a mock cache.

mod access;
mod binary;
mod bounds;
mod grants;
mod meta;
mod mock;
mod native;
mod order;
mod random;
mod timeouts;
mod transcripts;

use fastrand::Rng;

use self::mock::Mock;
use super::{ClientOptions, Connection};

const MAX_VALUE_BYTES: usize = 1 << 20;

/// A connection and the cache behind it.
struct Rig {
    connection: Connection,
    cache: Mock,
    /// The most memory that the connection has held.
    peak_bytes: usize,
}

impl Rig {
    /// Its cache answers `defer_percent` of the commands later.
    fn new(defer_percent: u8, seed: u64) -> Self {
        Self::with(ClientOptions::default(), defer_percent, seed)
    }

    fn with(options: ClientOptions, defer_percent: u8, seed: u64) -> Self {
        let connection = Connection::new(MAX_VALUE_BYTES as u32, options.into());
        Self { connection, cache: Mock::new(defer_percent, seed), peak_bytes: 0 }
    }

    fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.connection.receive(bytes.as_ref(), &mut self.cache);
        self.measure();
    }

    /// Delivers the answer that is `index`th among those held back.
    fn answer(&mut self, index: usize) {
        self.cache.answer(index, &mut self.connection);
        self.measure();
        self.connection.resume(&mut self.cache);
        self.measure();
        assert_eq!(self.connection.in_flight(), self.cache.held());
    }

    fn take(&mut self) -> Vec<u8> {
        let mut output = Vec::new();
        self.connection.take_output(&mut output);
        if !self.connection.has_output() {
            // The send has finished.
            self.connection.take_output(&mut Vec::new());
        }
        self.connection.resume(&mut self.cache);
        self.measure();
        output
    }

    /// Answers and reads until nothing more happens.
    fn drain(&mut self) -> Vec<u8> {
        let mut output = Vec::new();
        while self.cache.held() > 0 || self.connection.has_output() {
            while self.cache.held() > 0 {
                self.answer(0);
            }
            output.extend(self.take());
        }
        output
    }

    /// Sends `input` in random pieces, interleaved with answers in random order and reads of the
    /// output, then half-closes. Returns all that the client received.
    fn converse(&mut self, mut input: &[u8], rng: &mut Rng) -> Vec<u8> {
        let max_piece = (1 << rng.usize(..17)).max(input.len() / 1000);
        let mut output = Vec::new();
        while !self.connection.is_finished() {
            let (wants_input, held) = (self.connection.wants_input(), self.cache.held());
            assert!(wants_input || held > 0 || self.connection.has_output(), "stuck");
            match rng.u8(..8) {
                0 | 1 if wants_input && input.is_empty() => self.connection.receive_end(),
                0 | 1 if wants_input => {
                    let len = rng.usize(1..=max_piece).min(input.len());
                    self.send(input.split_off(..len).unwrap());
                }
                2 => output.extend(self.take()),
                _ if held > 0 => self.answer(rng.usize(..held)),
                _ => {}
            }
        }
        assert_eq!(self.cache.held(), 0);
        output
    }

    fn held_bytes(&self) -> usize {
        self.connection.capacities().sum()
    }

    fn measure(&mut self) {
        self.peak_bytes = self.peak_bytes.max(self.held_bytes());
    }
}

fn set(key: &str, len: usize) -> String {
    format!("set {key} 0 0 {len}\r\n{}\r\n", "v".repeat(len))
}

/// The reply to a read of what [`set`] wrote, without `END`.
fn value(key: &str, len: usize) -> String {
    format!("VALUE {key} 0 {len}\r\n{}\r\n", "v".repeat(len))
}

/// Checks requests and their exact replies, however the bytes are cut and the answers delayed.
#[track_caller]
fn check(transcript: &[(&str, &str)]) {
    check_with(&ClientOptions::default(), transcript);
}

#[track_caller]
fn check_with<T: AsRef<[u8]>>(options: &ClientOptions, transcript: &[(T, T)]) {
    let new_rig = |defer_percent, seed| Rig::with(options.clone(), defer_percent, seed);
    let (mut rig, mut requests, mut replies) = (new_rig(0, 0), Vec::new(), Vec::new());
    for (request, reply) in transcript {
        rig.send(request);
        let request = request.as_ref();
        let start = &request[..request.len().min(60)];
        assert_same(&rig.drain(), reply, &format!("request {}", start.escape_ascii()));
        requests.extend_from_slice(request);
        replies.extend_from_slice(reply.as_ref());
    }
    for cut in (0..requests.len()).step_by(1 + requests.len().pow(2) / 10_000_000) {
        let mut rig = new_rig(0, 0);
        rig.send(&requests[..cut]);
        rig.send(&requests[cut..]);
        assert_same(&rig.drain(), &replies, &format!("cut at {cut}"));
    }
    for seed in 0..30 {
        let mut rig = new_rig([0, 50, 100][seed as usize % 3], seed);
        let output = rig.converse(&requests, &mut Rng::with_seed(seed));
        assert_same(&output, &replies, &format!("seed {seed}"));
    }
}

/// Compares, and on failure shows just the first difference.
#[track_caller]
fn assert_same(actual: &[u8], expected: impl AsRef<[u8]>, context: &str) {
    let expected = expected.as_ref();
    let same = actual.iter().zip(expected).take_while(|(a, b)| a == b).count();
    let near = |bytes: &[u8]| {
        bytes[same.saturating_sub(60)..bytes.len().min(same + 100)].escape_ascii().to_string()
    };
    assert_eq!(near(actual), near(expected), "at byte {same}; {context}");
}
