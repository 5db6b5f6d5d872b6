//! Clients of one node that read slowly, stop, and reset, and what they are promised all the same.
//!
//! They share a few large values that never change. Each also appends rising numbers to a key of
//! its own, so that a read shows which of its writes took effect, how often, and in what order.

use std::collections::VecDeque;

use super::network::Machine;
use super::objection::{object, require};
use super::process::Process;
use super::socket::NarrowSocket;
use super::world::{LEASE_US, World};
use crate::node::Worker;
use crate::node::connection::options::BufferLimits;
use crate::protocol::text::TIMED_OUT;

/// As small beside the simulator's values as the real limits are beside the largest.
pub const BUFFERS: BufferLimits = BufferLimits {
    commands_bytes: 24 << 10,
    requests_bytes: 32 << 10,
    reserve_bytes: 16 << 10,
    spare_bytes: 16 << 10,
    floor_bytes: 512,
    patience_us: LEASE_US,
};
const LARGE_KEYS: usize = 4;
const LARGE_BYTES: usize = 8000;
const CLIENTS: usize = 24;
/// So many keep a client's own value below the floor.
const MAX_APPENDS: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Habit {
    /// It reads at once, and asks only for its own small value.
    Modest,
    /// It reads at once.
    Prompt,
    Slow,
    /// It sends on, and reads nothing.
    Deaf,
    /// It stops within a large value.
    Mute,
    /// It has given up whatever bad habit it had.
    Reformed,
}

#[derive(Debug)]
enum Asked {
    Store,
    Large(Vec<usize>),
    Append(u32),
    /// Its own value, after this many appends.
    Own(u32),
}

struct Member {
    /// Its socket's number, which also names its own key.
    socket: usize,
    habit: Habit,
    asked: VecDeque<Asked>,
    received: Vec<u8>,
    /// What it has yet to send of a value.
    withheld: Vec<u8>,
    appends: u32,
    acknowledged: Vec<u32>,
    /// Its last read, and how many appends came before that.
    seen: (Vec<u32>, u32),
    waited_us: u64,
    failures: usize,
}

pub struct Crowd {
    machine: Machine,
    /// `None`: requests wait for ever.
    timeout_us: Option<u64>,
    members: Vec<Member>,
    fed_us: u64,
    /// Steps in which a large value waited for memory.
    pub waits: u64,
}

fn large_value(key: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(key as u64);
    (0..LARGE_BYTES >> (key / 2)).map(|_| rng.lowercase() as u8).collect()
}

impl Crowd {
    /// Stores the large values, in a cluster that has no faults yet.
    pub fn new(timeout_us: Option<u64>, world: &mut World) -> Crowd {
        let (machine, fed_us) = (world.rng.usize(..world.machines.len()), world.now_us);
        let members = Vec::new();
        let mut crowd = Crowd { machine, timeout_us, members, fed_us, waits: 0 };
        crowd.check_newcomer(world);
        crowd
    }

    pub fn feed(&mut self, world: &mut World) {
        self.members.retain(|member| !world.network.narrow[member.socket].is_closed);
        if self.is_running(world) {
            if self.members.len() < CLIENTS {
                let habits = [Habit::Modest, Habit::Prompt, Habit::Slow, Habit::Deaf, Habit::Mute];
                self.join(habits[world.rng.usize(..habits.len())], world);
            }
            self.members.iter_mut().for_each(|member| member.ask(world));
        }
        self.exchange(world);
        let at = world.rng.usize(..8 * CLIENTS);
        if let Some(member) = self.members.get(at).filter(|_| self.is_running(world)) {
            member.with_socket(world, NarrowSocket::close);
        }
    }

    /// Call it once the faults have ended.
    pub fn finish(mut self, world: &mut World) {
        // A fault that has just ended may not have been noticed yet.
        let noticed_us = world.now_us + 2 * LEASE_US;
        self.wait("the cluster never heals", world, |_, world| {
            world.now_us > noticed_us && world.is_healed()
        });
        self.check_newcomer(world);
        for member in &mut self.members {
            world.network.narrow[member.socket].input.append(&mut member.withheld);
            member.habit = Habit::Reformed;
        }
        self.wait("a client that went on was never answered", world, |crowd, _| {
            crowd.members.iter().all(|member| member.asked.is_empty())
        });
        self.members.iter().for_each(|member| member.with_socket(world, NarrowSocket::close));
        world.run_for(LEASE_US);
        let held_bytes = world.process(self.machine).workers.iter();
        let held_bytes: u64 = held_bytes.map(|it| it.counters().client_buffer_bytes).sum();
        require(held_bytes == 0, "closed connections still hold buffers");
    }

    /// A new client can write and read large values, whatever the others are holding.
    fn check_newcomer(&mut self, world: &mut World) {
        let member = self.join(Habit::Prompt, world);
        for key in 0..LARGE_KEYS {
            member.store(&format!("large-{key}"), &large_value(key), world);
        }
        member.get_large((0..LARGE_KEYS).collect(), world);
        let socket = member.socket;
        let is_done = |it: &Member| it.socket == socket && it.asked.is_empty();
        self.wait("a new client starves", world, |crowd, _| crowd.members.iter().any(is_done));
        require(
            !self.members.iter().any(|it| is_done(it) && it.failures > 0),
            "a new client failed",
        );
    }

    fn wait(
        &mut self,
        complaint: &str,
        world: &mut World,
        is_done: impl Fn(&Crowd, &World) -> bool,
    ) {
        let end_us = world.now_us + 200 * LEASE_US;
        loop {
            self.members.retain(|member| !world.network.narrow[member.socket].is_closed);
            if is_done(self, world) {
                return;
            }
            require(world.now_us < end_us, complaint);
            self.exchange(world);
            world.run_for(LEASE_US / 16);
        }
    }

    fn is_running(&self, world: &World) -> bool {
        world.machines[self.machine].as_ref().is_some_and(Process::answers)
    }

    fn join(&mut self, habit: Habit, world: &mut World) -> &mut Member {
        let (cores, now_us) = (world.process(self.machine).cores(), world.now_us);
        let (core, capacity_bytes) = (world.rng.u16(cores), 64 << world.rng.u8(..8));
        let stream = world.process(self.machine).worker(core, now_us).open_client();
        let stream = stream.unwrap_or_else(|| object("clients that have gone keep a new one out"));
        world.network.narrow.push(NarrowSocket::new(self.machine, core, stream, capacity_bytes));
        let (asked, received, withheld, appends, acknowledged, seen, waited_us, failures) =
            Default::default();
        let socket = world.network.narrow.len() - 1;
        self.members.push(Member {
            socket,
            habit,
            asked,
            received,
            withheld,
            appends,
            acknowledged,
            seen,
            waited_us,
            failures,
        });
        self.members.last_mut().expect("it was just added")
    }

    /// Moves bytes both ways, and checks the answers, the waits and the buffers.
    fn exchange(&mut self, world: &mut World) {
        let elapsed_us = world.now_us - std::mem::replace(&mut self.fed_us, world.now_us);
        let is_timed = self.is_running(world);
        for member in &mut self.members {
            // A client that stood still because another worker does would lose its turn.
            let (core, process) =
                (world.network.narrow[member.socket].core, &world.machines[self.machine]);
            if !process.as_ref().is_some_and(|process| process.is_running(core)) {
                continue;
            }
            member.waited_us += if is_timed && !member.asked.is_empty() { elapsed_us } else { 0 };
            member.exchange(world);
            require(member.failures == 0 || self.timeout_us.is_some(), "a request timed out");
            // A read may run twice, if its value has outgrown what it reserved.
            let most_us = self.timeout_us.map_or(u64::MAX, |us| 2 * us + LEASE_US);
            let is_late = member.habit == Habit::Modest && member.waited_us > most_us;
            require(!is_late, "a small request waited beyond the timeout");
        }
        if is_timed {
            self.check_buffers(world);
        }
    }

    fn check_buffers(&mut self, world: &World) {
        let workers = &world.machines[self.machine].as_ref().expect("it runs").workers;
        let sockets = self.members.iter().map(|member| &world.network.narrow[member.socket]);
        let mut held_bytes: usize = sockets.map(NarrowSocket::sending_bytes).sum();
        let BufferLimits { requests_bytes, reserve_bytes, floor_bytes, .. } = BUFFERS;
        let mut most_bytes = requests_bytes + 2 * reserve_bytes;
        for worker in workers {
            let (buffered_bytes, connections) = worker.buffered_bytes();
            held_bytes += buffered_bytes;
            // One value in each direction always fits, and each has a floor and a piece in transit.
            most_bytes += 2 * LARGE_BYTES + connections * 4 * floor_bytes;
            self.waits += worker.counters().client_buffer_waits.min(1);
        }
        require(held_bytes <= most_bytes, format_args!("buffers hold {held_bytes} bytes"));
    }
}

impl Member {
    fn with_socket(&self, world: &mut World, act: impl FnOnce(&mut NarrowSocket, &mut Worker)) {
        let socket = &mut world.network.narrow[self.socket];
        if let Some(process) = world.machines[socket.machine].as_mut().filter(|_| !socket.is_closed)
        {
            let core = socket.core;
            act(socket, process.worker(core, world.now_us));
        }
    }

    fn ask(&mut self, world: &mut World) {
        let most = if self.habit == Habit::Deaf { 60 } else { 1 };
        if self.asked.len() >= most {
            return;
        }
        for _ in 0..world.rng.usize(1..=4) {
            let own = self.socket;
            match world.rng.u8(..if self.habit == Habit::Modest { 4 } else { 10 }) {
                0..3 if self.appends < MAX_APPENDS => {
                    self.appends += 1;
                    let request = format!("ms own-{own} 4 MA N0\r\n{:04}\r\n", self.appends);
                    self.send(Asked::Append(self.appends), request.as_bytes(), world);
                }
                0..4 => {
                    let request = format!("get own-{own}\r\n");
                    self.send(Asked::Own(self.appends), request.as_bytes(), world);
                }
                4 | 5 => {
                    self.store("scratch", &large_value(0), world);
                    if self.habit == Habit::Mute {
                        let input = &mut world.network.narrow[own].input;
                        self.withheld = input.split_off(input.len() - LARGE_BYTES / 4);
                        return;
                    }
                }
                _ => {
                    let keys = (0..world.rng.usize(1..4)).map(|_| world.rng.usize(..LARGE_KEYS));
                    self.get_large(keys.collect(), world);
                }
            }
        }
    }

    fn store(&mut self, key: &str, value: &[u8], world: &mut World) {
        let line = format!("set {key} 0 0 {}\r\n", value.len());
        self.send(Asked::Store, &[line.as_bytes(), value, b"\r\n"].concat(), world);
    }

    fn get_large(&mut self, keys: Vec<usize>, world: &mut World) {
        let line = keys.iter().fold("get".to_owned(), |line, key| format!("{line} large-{key}"));
        self.send(Asked::Large(keys), (line + "\r\n").as_bytes(), world);
    }

    fn send(&mut self, asked: Asked, bytes: &[u8], world: &mut World) {
        self.asked.push_back(asked);
        world.network.narrow[self.socket].input.extend_from_slice(bytes);
    }

    fn exchange(&mut self, world: &mut World) {
        let mut left_bytes = match self.habit {
            Habit::Deaf => 0,
            Habit::Slow if world.rng.u8(..4) > 0 => 0,
            Habit::Slow => world.rng.usize(..2000),
            _ => usize::MAX,
        };
        let mut received = std::mem::take(&mut self.received);
        self.with_socket(world, |socket, worker| {
            socket.deliver(BUFFERS.floor_bytes, worker);
            while !socket.is_closed {
                socket.flush(worker);
                let len = socket.readable.len().min(left_bytes);
                received.extend(socket.readable.drain(..len));
                left_bytes -= len;
                if len == 0 {
                    break;
                }
            }
        });
        while let Some((values, ending, len)) = parse(&received) {
            self.check(&values, ending);
            received.drain(..len);
        }
        self.received = received;
    }

    fn check(&mut self, values: &[&[u8]], ending: &[u8]) {
        self.waited_us = 0;
        match (self.asked.pop_front().expect("an answer to no request"), ending) {
            (_, TIMED_OUT) => self.failures += 1,
            (Asked::Store, b"STORED\r\n") => {}
            (Asked::Store, b"SERVER_ERROR out of memory storing object\r\n")
                if self.habit != Habit::Prompt => {}
            (Asked::Append(number), b"HD\r\n") => self.acknowledged.push(number),
            (Asked::Large(keys), b"END\r\n") => {
                let is_right = keys.into_iter().map(large_value).eq(values.iter().copied());
                require(is_right, "a large value is wrong or missing");
            }
            (Asked::Own(appends), b"END\r\n") => {
                let number = |digits| str::from_utf8(digits).unwrap().parse().unwrap();
                let now: Vec<u32> = values.iter().flat_map(|it| it.chunks(4)).map(number).collect();
                require(
                    now.is_sorted_by(|a, b| a < b),
                    "a write took effect twice or out of order",
                );
                require(self.acknowledged.iter().all(|it| now.contains(it)), "a write was lost");
                let (earlier, covered) = &self.seen;
                let is_settled = now.iter().filter(|&it| it <= covered).eq(earlier);
                require(is_settled, "a write took effect after a later read");
                require(now.iter().all(|&it| it <= appends), "a read saw a later write");
                self.seen = (now, appends);
            }
            (asked, _) => object(format_args!("{asked:?} drew {}", ending.escape_ascii())),
        }
    }
}

/// The values of a reply, its last line, and its length.
type Reply<'a> = (Vec<&'a [u8]>, &'a [u8], usize);

/// The first whole reply.
fn parse(input: &[u8]) -> Option<Reply<'_>> {
    let (mut values, mut rest) = (Vec::new(), input);
    loop {
        let line = rest.split_off(..memchr::memchr(b'\n', rest)? + 1)?;
        let Some(header) = line.strip_prefix(b"VALUE ") else {
            return Some((values, line, input.len() - rest.len()));
        };
        let len: usize = str::from_utf8(header).ok()?.split_whitespace().last()?.parse().ok()?;
        values.push(&rest.split_off(..len + 2)?[..len]);
    }
}
