//! One thread's loop over its connections: in a closed loop, or at a fixed rate.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use super::connection::Connection;
use super::tally::Tally;
use crate::node::Stream;
use crate::sys::{Doorbell, Event, Network, clock};

/// How often timeouts are checked, and so the longest sleep.
const TICK: Duration = Duration::from_millis(20);
/// A timer is not trusted to end a shorter sleep in time.
const SPIN: Duration = Duration::from_micros(300);
/// Time to take up the connections before the first batch is due.
const LEAD: Duration = Duration::from_millis(2);
/// A batch that is due waits while its connection has this much unsent. Its latency counts on.
const MAX_UNSENT_BYTES: usize = 1 << 20;
/// A generator that has fallen behind still reads replies after so many batches.
const MAX_BATCHES_PER_TURN: usize = 256;

/// What the threads of a phase share.
#[derive(Default)]
pub struct Signals {
    pub stop: AtomicBool,
    pub replies: AtomicU64,
}

pub struct Driver<'a> {
    network: Network,
    connections: Vec<(Connection<'a>, SocketAddr)>,
    timeout: Duration,
    /// Without one, a connection sends a batch whenever its last is answered.
    schedule: Option<Schedule>,
    /// Connections that may have something to send.
    ready: Vec<u32>,
}

/// The connections take turns, at even intervals, whatever the server does.
struct Schedule {
    start: Instant,
    batches_per_sec: f64,
    sent: u64,
}

impl Schedule {
    fn due(&self) -> Instant {
        self.start + Duration::from_secs_f64(self.sent as f64 / self.batches_per_sec)
    }
}

impl<'a> Driver<'a> {
    pub fn new(batches_per_sec: Option<f64>, timeout: Duration) -> Result<Self> {
        let network = Network::new(Arc::new(Doorbell::new()?))?;
        let start = Instant::now() + LEAD;
        let schedule =
            batches_per_sec.map(|batches_per_sec| Schedule { start, batches_per_sec, sent: 0 });
        Ok(Self { network, connections: Vec::new(), timeout, schedule, ready: Vec::new() })
    }

    pub fn add(&mut self, socket: &TcpStream, connection: Connection<'a>) -> Result<()> {
        let server = socket.peer_addr().context("a server closed its connection")?;
        let id = self.connections.len() as u32;
        self.network.adopt(socket.try_clone().context("too many connections")?, Stream::Client(id));
        self.connections.push((connection, server));
        self.ready.push(id);
        Ok(())
    }

    /// Runs until the requests run out or it is stopped, and all are answered.
    pub fn run(mut self, mut tally: Tally, signals: &Signals) -> Result<Tally> {
        let (mut check_at, mut stopped_at, mut published) = (Instant::now(), None, 0);
        loop {
            let now = Instant::now();
            let mut wake_at = check_at.max(now);
            if let Some(due) = self.ask_on_schedule(stopped_at.unwrap_or(now)) {
                ensure!(now - due < self.timeout, "the load is {:?} behind its rate", self.timeout);
                wake_at = wake_at.min(due - SPIN);
            }
            self.send(stopped_at.is_none() && self.schedule.is_none(), now);
            if signals.stop.load(Relaxed) {
                stopped_at.get_or_insert_with(Instant::now);
            }
            let is_owed = |it: &Schedule| stopped_at.is_none_or(|end| it.due() <= end);
            let mut waits = self.connections.iter().map(|it| (it.0.waiting_since(), it.1));
            if !self.schedule.as_ref().is_some_and(is_owed)
                && waits.clone().all(|(since, _)| since.is_none())
            {
                return Ok(tally);
            }
            if now >= check_at {
                check_at = now + TICK;
                signals.replies.fetch_add(tally.requests() - published, Relaxed);
                published = tally.requests();
                let is_late = |since: Instant| now - since > self.timeout;
                if let Some((_, server)) = waits.find(|(since, _)| since.is_some_and(is_late)) {
                    return Err(anyhow!("server {server}: no reply within {:?}", self.timeout));
                }
            }
            self.network.wait(clock::mono_us() + (wake_at - now).as_micros() as u64)?;
            self.receive(&mut tally)?;
        }
    }

    /// Asks what is due by `until`, and says when more is.
    fn ask_on_schedule(&mut self, until: Instant) -> Option<Instant> {
        let schedule = self.schedule.as_mut()?;
        for _ in 0..MAX_BATCHES_PER_TURN {
            let id = (schedule.sent % self.connections.len() as u64) as u32;
            let (connection, _) = &mut self.connections[id as usize];
            if schedule.due() > until || connection.output.len() > MAX_UNSENT_BYTES {
                break;
            }
            connection.ask(schedule.due());
            schedule.sent += 1;
            self.ready.push(id);
        }
        Some(schedule.due())
    }

    fn send(&mut self, asks_when_idle: bool, now: Instant) {
        for id in self.ready.drain(..) {
            let (connection, _) = &mut self.connections[id as usize];
            if asks_when_idle && connection.waiting_since().is_none() {
                connection.ask(now);
            }
            self.network.send(Stream::Client(id), |empty| {
                std::mem::swap(&mut empty.bytes, &mut connection.output)
            });
        }
    }

    fn receive(&mut self, tally: &mut Tally) -> Result<()> {
        let now = Instant::now();
        while let Some(event) = self.network.next_event() {
            let (id, result) = match event {
                Event::Received(Stream::Client(id), bytes) => {
                    (id, self.connections[id as usize].0.receive(bytes, now, tally))
                }
                Event::Writable(Stream::Client(id)) => (id, Ok(())),
                Event::Ended(Stream::Client(id)) => (id, Err(anyhow!("the connection was closed"))),
                Event::Failed(Stream::Client(id), cause) => (id, Err(cause.into())),
                _ => continue,
            };
            result.with_context(|| format!("server {}", self.connections[id as usize].1))?;
            self.ready.push(id);
        }
        Ok(())
    }
}
