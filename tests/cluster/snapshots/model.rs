//! Native clients that write to the same keys, and what each key may hold afterwards.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use xorcache::client::{Client, Error, Expiry};

use crate::harness::{Native, seeded_rng, wait_until};

const CLIENTS: usize = 3;
const TASKS: usize = 16;
const REGISTERS: usize = 1000;
const COUNTERS: usize = 50;

pub struct Writers {
    pub clients: [Native; CLIENTS],
    record: Arc<Record>,
}

#[derive(Default)]
struct Record {
    is_running: AtomicBool,
    /// Orders the starts and ends of all writes.
    clock: AtomicU64,
    registers: Vec<Mutex<Vec<Attempt>>>,
    counters: Vec<Mutex<Counter>>,
}

/// A set, or a delete.
#[derive(Debug)]
struct Attempt {
    value: Option<String>,
    started: u64,
    /// `None`: it may have taken effect at any time, or never.
    acknowledged: Option<u64>,
}

#[derive(Default)]
struct Counter {
    returned: BTreeSet<u64>,
    uncertain: u64,
}

impl Writers {
    pub fn connect(seed: SocketAddr) -> Self {
        let clients = [(); CLIENTS].map(|()| Native::logging(seed));
        clients[0].start(COUNTERS, |client, at| async move {
            client.set(format!("counter-{at}"), "0", Expiry::Never).await.unwrap()
        })();
        let registers = (0..REGISTERS).map(|_| Mutex::default()).collect();
        let counters = (0..COUNTERS).map(|_| Mutex::default()).collect();
        Writers { clients, record: Arc::new(Record { registers, counters, ..Record::default() }) }
    }

    /// Writes until [`Writers::ease_off`]. The result waits for the writes that are under way then.
    pub fn start(&self) -> impl FnOnce() {
        self.record.is_running.store(true, SeqCst);
        let seed = seeded_rng().u64(..);
        let waits = Vec::from_iter(self.clients.iter().enumerate().map(|(number, client)| {
            client.start(TASKS, move |client, at| {
                let rng = fastrand::Rng::with_seed(seed ^ (number * TASKS + at) as u64);
                self.record.clone().write(client, rng)
            })
        }));
        || waits.into_iter().for_each(|wait| drop(wait()))
    }

    pub fn wait_for_writes(&self, count: u64) {
        let goal = self.record.clock.load(SeqCst) + 2 * count;
        wait_until("more writes", || self.record.clock.load(SeqCst) >= goal);
    }

    pub fn ease_off(&self) {
        self.record.is_running.store(false, SeqCst);
    }

    pub fn write(&self, count: u64) {
        let finish = self.start();
        self.wait_for_writes(count);
        self.ease_off();
        finish();
    }

    pub fn uncertain(&self) -> u64 {
        self.record.counters.iter().map(|counter| counter.lock().unwrap().uncertain).sum()
    }

    /// Reads through a client that has no log, and so can hide nothing.
    pub fn check(&self, seed: SocketAddr) {
        let reader = Native::connect(seed);
        let read = |name, count| {
            let keys: Vec<_> = (0..count).map(|at| format!("{name}-{at}")).collect();
            let items = reader.run(reader.get_many(&keys)).unwrap().into_iter();
            keys.into_iter()
                .zip(items.map(|item| item.map(|it| String::from_utf8(it.value).unwrap())))
        };
        for ((key, value), attempts) in read("register", REGISTERS).zip(&self.record.registers) {
            let attempts = attempts.lock().unwrap();
            let acknowledged = attempts.iter().filter(|it| it.acknowledged.is_some());
            let last_start = acknowledged.map(|it| it.started).max();
            let may_be_last =
                |it: &Attempt| it.acknowledged.is_none() || it.acknowledged > last_start;
            let is_right = attempts.iter().any(|it| it.value == value && may_be_last(it))
                || (value.is_none() && last_start.is_none());
            assert!(is_right, "{key} holds {value:?} after {attempts:?}");
        }
        for ((key, value), counter) in read("counter", COUNTERS).zip(&self.record.counters) {
            let Counter { returned, uncertain } = &*counter.lock().unwrap();
            let allowed =
                returned.last().map_or(0, |&last| last)..=returned.len() as u64 + uncertain;
            let value = value.and_then(|value| value.parse().ok());
            assert!(
                value.is_some_and(|it| allowed.contains(&it)),
                "{key} is {value:?}, not {allowed:?}"
            );
        }
    }
}

impl Record {
    async fn write(self: Arc<Self>, client: Client, mut rng: fastrand::Rng) {
        while self.is_running.load(SeqCst) {
            let started = self.clock.fetch_add(1, SeqCst);
            if rng.u8(..4) == 0 {
                let at = rng.usize(..COUNTERS);
                let result = if_certain(client.increment(format!("counter-{at}"), 1).await);
                let mut counter = self.counters[at].lock().unwrap();
                match result {
                    Some(value) => {
                        assert!(counter.returned.insert(value.unwrap()), "{value:?} twice")
                    }
                    None => counter.uncertain += 1,
                }
                self.clock.fetch_add(1, SeqCst);
                continue;
            }
            let at = rng.usize(..REGISTERS);
            // Some are short enough to live in the index.
            let value = (rng.u8(..3) > 0).then(|| format!("{started}-").repeat(rng.usize(1..20)));
            let result = match (&value, format!("register-{at}")) {
                (Some(value), key) => client.set(key, value, Expiry::Never).await.map(drop),
                (None, key) => client.delete(key).await.map(drop),
            };
            let acknowledged = if_certain(result).and(Some(self.clock.fetch_add(1, SeqCst)));
            self.registers[at].lock().unwrap().push(Attempt { value, started, acknowledged });
        }
    }
}

fn if_certain<T>(result: Result<T, Error>) -> Option<T> {
    result.inspect_err(|error| assert_eq!(*error, Error::Uncertain)).ok()
}
