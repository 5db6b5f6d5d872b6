//! One client per node, all racing for the same keys. Their history must be linearizable.
//!
//! The keys in use are a window that slides as requests are made. That keeps each key's history
//! short enough to search, and leaves older keys to be read after all later faults.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::crew::Crew;
use super::random_value;
use crate::harness::{Client, Fleet, Reply};
use crate::history::{Answer, Cause, Excuse, History, Item, Promise, Request, Span, Verb};

const WINDOW_KEYS: usize = 24;
const REQUESTS_PER_KEY: usize = 100;
/// The search is exponential in a key's writes of unknown outcome. With so many it is only read.
const MAX_DOUBTS: usize = 4;
const MAX_VALUE_BYTES: usize = 10_000;
const REST: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Shared {
    histories: Mutex<BTreeMap<usize, History>>,
    /// Numbers requests, connections and versions.
    serial: AtomicUsize,
    /// The nodes that may drop a connection.
    doomed: Mutex<Vec<usize>>,
}

pub struct Rivals {
    crew: Crew<Rival>,
    shared: Arc<Shared>,
}

impl Rivals {
    pub fn start(fleet: &Fleet, rng: &mut Rng) -> Self {
        let shared = Arc::<Shared>::default();
        let rival = |node| Rival {
            node,
            addr: fleet.addr(node),
            connection: None,
            rng: rng.fork(),
            last_hits: BTreeMap::new(),
            shared: Arc::clone(&shared),
        };
        let crew = Crew::start(fleet.live_nodes().into_iter().map(rival), Rival::round);
        Self { crew, shared }
    }

    /// Names the only nodes whose connections may break from now on.
    pub fn expect_deaths(&self, nodes: &[usize]) {
        *self.shared.doomed.lock().unwrap() = nodes.to_vec();
    }

    /// Waits until every node has answered `rounds` more pipelines.
    pub fn advance(&self, rounds: u64) {
        self.crew.advance(rounds);
    }

    /// Stops, reads every key once more, and checks the history. Nobody watches these nodes from
    /// inside, so a promise that accepts lost columns accepts them for any key at any time.
    pub fn finish(self, promise: Promise) {
        let mut rivals = self.crew.stop();
        let keys: Vec<_> = self.shared.histories.lock().unwrap().keys().copied().collect();
        for (keys, at) in keys.chunks(16).zip((0..rivals.len()).cycle()) {
            let reads = keys.iter().map(|&key| Request { key, verb: Verb::Get });
            rivals[at].exchange(reads.collect()).expect("the last reads");
        }
        let mut histories = self.shared.histories.lock().unwrap();
        let requests: usize = histories.values().map(|history| history.operations.len()).sum();
        let doubts: usize = histories.iter().map(|(&key, history)| history.doubts(key)).sum();
        println!("{requests} requests for {} keys; {doubts} writes in doubt", keys.len());
        for (&key, history) in histories.iter_mut() {
            let excuse = |cause| Excuse { keys: vec![key], span: Span::ALWAYS, cause };
            history.excuses.extend([Cause::Lost, Cause::Unavailable].map(excuse));
            history.check(promise).unwrap_or_else(|violation| panic!("{violation}"));
        }
    }
}

struct Rival {
    node: usize,
    addr: SocketAddr,
    /// With its number in the history.
    connection: Option<(usize, Client)>,
    rng: Rng,
    last_hits: BTreeMap<usize, (Item, u64)>,
    shared: Arc<Shared>,
}

impl Rival {
    fn round(&mut self) -> bool {
        thread::sleep(REST);
        let requests = (0..self.rng.usize(1..=3)).map(|_| self.random_request()).collect();
        let Err(error) = self.exchange(requests) else { return true };
        let is_doomed = self.shared.doomed.lock().unwrap().contains(&self.node);
        assert!(is_doomed, "lost node {}, which was not told to stop: {error}", self.node);
        false
    }

    fn random_request(&mut self) -> Request {
        let serial = self.shared.serial.fetch_add(1, Relaxed);
        let key = serial / REQUESTS_PER_KEY + self.rng.usize(..WINDOW_KEYS);
        let doubts = self.shared.histories.lock().unwrap().get(&key).map_or(0, |h| h.doubts(key));
        let count = if is_counter(key) { format!("{serial}000") } else { String::new() };
        let new = Item { flags: serial as u32, value: count.as_bytes().into() };
        let verb = match self.rng.u32(..16) {
            _ if doubts >= MAX_DOUBTS => Verb::Get,
            0..2 => Verb::Set(new),
            2 => Verb::Add(new),
            3 => Verb::Delete,
            4..9 if is_counter(key) => Verb::Increment,
            4..11 if let Some((old, token)) = self.last_hits.remove(&key) => {
                Verb::Swap { old, token, new }
            }
            _ => Verb::Get,
        };
        Request { key, verb }
    }

    /// Sends one pipeline. If the connection breaks, what is unanswered stays so in the history.
    fn exchange(&mut self, requests: Vec<Request>) -> io::Result<()> {
        let (number, mut client) = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let client = Client::over(TcpStream::connect(self.addr)?);
                (self.shared.serial.fetch_add(1, Relaxed), client)
            }
        };
        let bytes: Vec<u8> = requests.iter().flat_map(encode).collect();
        let invoke = |request: Request| {
            let mut histories = self.shared.histories.lock().unwrap();
            (request.key, histories.entry(request.key).or_default().invoke(number, request, 0))
        };
        let invoked: Vec<_> = requests.into_iter().map(invoke).collect();
        client.socket().write_all(&bytes)?;
        for (key, operation) in invoked {
            let answer = decode(key, client.try_read_reply()?);
            if let Answer::Hit(item, token) = &answer {
                self.last_hits.insert(key, (item.clone(), *token));
            }
            self.shared
                .histories
                .lock()
                .unwrap()
                .get_mut(&key)
                .unwrap()
                .answer(operation, answer, 0);
        }
        self.connection = Some((number, client));
        Ok(())
    }
}

fn is_counter(key: usize) -> bool {
    key.is_multiple_of(4)
}

/// Any other key's value follows from its flags, so the history need not hold it.
fn payload(flags: u32) -> Vec<u8> {
    random_value(&mut Rng::with_seed(flags.into()), MAX_VALUE_BYTES)
}

fn encode(&Request { key, ref verb }: &Request) -> Vec<u8> {
    let store = |name: &str, item: &Item, tail: &str| {
        let value = if is_counter(key) { item.value.to_vec() } else { payload(item.flags) };
        let line = format!("{name} shared:{key} {} 0 {}{tail}\r\n", item.flags, value.len());
        [line.as_bytes(), &value, b"\r\n"].concat()
    };
    match verb {
        Verb::Get => format!("gets shared:{key}\r\n").into(),
        Verb::Set(new) => store("set", new, ""),
        Verb::Add(new) => store("add", new, ""),
        Verb::Swap { token, new, .. } => store("cas", new, &format!(" {token}")),
        Verb::Increment => format!("incr shared:{key} 1\r\n").into(),
        Verb::Delete => format!("delete shared:{key}\r\n").into(),
        other => unreachable!("nobody asks for {other:?}"),
    }
}

fn decode(key: usize, reply: Reply) -> Answer {
    if let Reply::Line(line) = &reply {
        return match line.as_str() {
            "STORED" | "DELETED" => Answer::Done,
            "NOT_STORED" | "EXISTS" => Answer::Refused,
            "NOT_FOUND" => Answer::Missing,
            _ if line.starts_with("SERVER_ERROR") => Answer::Error,
            _ => Answer::Count(line.parse().unwrap_or_else(|_| panic!("key {key} got {line:?}"))),
        };
    }
    let Some(hit) = reply.into_item() else { return Answer::Missing };
    assert_eq!(hit.key, format!("shared:{key}"));
    assert!(is_counter(key) || hit.value == payload(hit.flags), "nobody wrote {hit:?}");
    let value = if is_counter(key) { &hit.value[..] } else { &[] };
    Answer::Hit(Item { flags: hit.flags, value: value.into() }, hit.cas.unwrap())
}
