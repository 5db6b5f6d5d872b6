//! Sockets: ordered byte streams that delay, fragment, stall and break.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::shaper::{PACKET_BYTES, Shaper, Way};
use super::socket::NarrowSocket;
use crate::node::Stream;

/// A machine. A restart runs a new process on the same one.
pub type Machine = usize;

/// One end of a socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum End {
    Worker {
        machine: Machine,
        core: u16,
        stream: Stream,
    },
    /// A peer port. It becomes a `Worker` end when the first bytes arrive.
    Listener {
        machine: Machine,
        core: u16,
    },
    /// A worker's side of its ring with worker `other`.
    Ring {
        machine: Machine,
        core: u16,
        other: u16,
    },
    Client(usize),
    Closed,
}

impl End {
    pub fn machine(self) -> Option<Machine> {
        match self {
            End::Worker { machine, .. }
            | End::Listener { machine, .. }
            | End::Ring { machine, .. } => Some(machine),
            End::Client(_) | End::Closed => None,
        }
    }
}

/// One direction of one socket: the socket's number and the receiving side.
pub type Pipe = (usize, usize);

struct Socket {
    ends: [End; 2],
    /// The machines at the two ends, if it is a peer socket.
    machines: Option<[Machine; 2]>,
    /// On their way to each end, with the time of arrival. An empty piece is the end of the stream.
    pieces: [VecDeque<(u64, Vec<u8>)>; 2],
    /// How many of the first pieces have joined the receiving machine's queue.
    queued: [usize; 2],
}

pub struct Network {
    rng: fastrand::Rng,
    /// Most pieces take up to this long; a few take ten times that.
    delay_us: u64,
    sockets: Vec<Socket>,
    /// The pipe that each open end writes to.
    writers: BTreeMap<End, Pipe>,
    /// Nothing gets from the first machine to the second for now.
    pub held: BTreeSet<(Machine, Machine)>,
    pub shaper: Shaper,
    /// Clients' sockets with backpressure. They have no delay, and their clients move the bytes.
    pub narrow: Vec<NarrowSocket>,
    /// Pipes to look at, and when. The world turns them into events.
    pub arrivals: Vec<(u64, Pipe)>,
}

impl Network {
    pub fn new(seed: u64, delay_us: u64) -> Network {
        let (sockets, writers, held, shaper, arrivals) = Default::default();
        Network {
            rng: fastrand::Rng::with_seed(seed),
            delay_us,
            sockets,
            writers,
            held,
            shaper,
            narrow: Vec::new(),
            arrivals,
        }
    }

    pub fn connect(&mut self, from: End, to: End) {
        let machines = from.machine().zip(to.machine()).filter(|(a, b)| a != b).map(Into::into);
        let (pieces, queued) = Default::default();
        self.sockets.push(Socket { ends: [from, to], machines, pieces, queued });
        self.bind((self.sockets.len() - 1, 0), from);
        self.bind((self.sockets.len() - 1, 1), to);
    }

    /// Sets who reads from `pipe`.
    pub fn bind(&mut self, (socket, side): Pipe, end: End) {
        self.sockets[socket].ends[side] = end;
        if !matches!(end, End::Listener { .. } | End::Closed) {
            self.writers.insert(end, (socket, 1 - side));
        }
    }

    pub fn narrow_socket(&mut self, end: End) -> Option<&mut NarrowSocket> {
        self.narrow.iter_mut().find(|it| {
            let NarrowSocket { machine, core, stream, is_closed, .. } = **it;
            !is_closed && end == End::Worker { machine, core, stream }
        })
    }

    pub fn reader(&self, (socket, side): Pipe) -> End {
        self.sockets[socket].ends[side]
    }

    pub fn send(&mut self, from: End, mut bytes: Vec<u8>, now_us: u64) {
        let Some(&pipe) = self.writers.get(&from) else { return };
        if let Some(machines) = self.sockets[pipe.0].machines.filter(|_| self.shaper.is_active()) {
            for packet in bytes.chunks(PACKET_BYTES) {
                let sent_us =
                    self.shaper.pass(machines[1 - pipe.1], Way::Out, packet.len(), now_us);
                self.push(pipe, packet.to_vec(), sent_us);
            }
            return;
        }
        while bytes.len() > 1 && self.rng.u8(..8) == 0 {
            let rest = bytes.split_off(self.rng.usize(1..bytes.len()));
            self.push(pipe, std::mem::replace(&mut bytes, rest), now_us);
        }
        self.push(pipe, bytes, now_us);
    }

    fn push(&mut self, pipe: Pipe, bytes: Vec<u8>, now_us: u64) {
        let most_us = self.delay_us * if self.rng.u8(..50) == 0 { 10 } else { 1 };
        let pieces = &mut self.sockets[pipe.0].pieces[pipe.1];
        let at_us =
            (now_us + self.rng.u64(1..=most_us)).max(pieces.back().map_or(0, |last| last.0));
        pieces.push_back((at_us, bytes));
        self.arrivals.push((at_us, pipe));
    }

    /// The next piece, if it has arrived.
    pub fn receive(&mut self, (socket, side): Pipe, now_us: u64) -> Option<Vec<u8>> {
        let Socket { machines, pieces, queued, .. } = &mut self.sockets[socket];
        if machines
            .is_some_and(|machines| self.held.contains(&(machines[1 - side], machines[side])))
        {
            return None;
        }
        if let Some(machines) = machines.filter(|_| self.shaper.is_active()) {
            let has_come = |piece: &&mut (u64, _)| piece.0 <= now_us;
            while let Some((at_us, bytes)) = pieces[side].get_mut(queued[side]).filter(has_come) {
                *at_us = self.shaper.pass(machines[side], Way::In, bytes.len(), now_us);
                self.arrivals.push((*at_us, (socket, side)));
                queued[side] += 1;
            }
        }
        let (_, bytes) = pieces[side].pop_front_if(|piece| piece.0 <= now_us)?;
        queued[side] = queued[side].saturating_sub(1);
        Some(bytes)
    }

    /// Takes one byte off a held pipe from one machine to another.
    pub fn trickle(&mut self, from: Machine, to: Machine) -> Option<(Pipe, u8)> {
        self.sockets.iter_mut().enumerate().find_map(|(number, socket)| {
            let side = (0..2).find(|&side| {
                socket.machines.is_some_and(|m| m[side] == to && m[1 - side] == from)
            })?;
            let (_, bytes) = socket.pieces[side].front_mut().filter(|piece| !piece.1.is_empty())?;
            let byte = bytes.remove(0);
            socket.pieces[side].pop_front_if(|piece| piece.1.is_empty());
            Some(((number, side), byte))
        })
    }

    /// Closes an end. The other gets what is on its way, then the end of the stream.
    pub fn close(&mut self, end: End, now_us: u64) {
        if let Some(pipe) = self.writers.remove(&end) {
            self.refuse((pipe.0, 1 - pipe.1), now_us);
        }
    }

    /// Closes the end that reads from `pipe`.
    pub fn refuse(&mut self, (socket, side): Pipe, now_us: u64) {
        self.sockets[socket].ends[side] = End::Closed;
        self.push((socket, 1 - side), Vec::new(), now_us);
    }

    /// Closes a dead process's sockets, losing some of what it sent last. If `is_silent`, as after
    /// a power cut, its peers are not told.
    pub fn crash(&mut self, machine: Machine, is_silent: bool, now_us: u64) {
        self.narrow.iter_mut().for_each(|it| it.is_closed |= it.machine == machine);
        let ends: Vec<_> =
            self.writers.extract_if(.., |end, _| end.machine() == Some(machine)).collect();
        for (_, pipe) in ends {
            self.lose_tail(pipe);
            self.sockets[pipe.0].ends[1 - pipe.1] = End::Closed;
            if !is_silent || self.sockets[pipe.0].machines.is_none() {
                self.push(pipe, Vec::new(), now_us);
            }
        }
    }

    /// Breaks every peer socket of a machine in mid-stream.
    pub fn reset(&mut self, machine: Machine, now_us: u64) {
        let is_its =
            |pipe: &Pipe| self.sockets[pipe.0].machines.is_some_and(|m| m.contains(&machine));
        for pipe in self.writers.values().copied().filter(is_its).collect::<Vec<_>>() {
            self.lose_tail(pipe);
            self.push(pipe, Vec::new(), now_us);
        }
    }

    fn lose_tail(&mut self, (socket, side): Pipe) {
        let Socket { machines, pieces, queued, .. } = &mut self.sockets[socket];
        let is_held = machines.is_some_and(|m| self.held.contains(&(m[1 - side], m[side])));
        let kept = if is_held { 0 } else { self.rng.usize(..=pieces[side].len()) };
        pieces[side].truncate(kept);
        queued[side] = queued[side].min(kept);
    }

    /// Has every pipe looked at again, after a hold or a pause has ended.
    pub fn stir(&mut self, now_us: u64) {
        for (number, socket) in self.sockets.iter().enumerate() {
            let waiting = (0..2).filter(|&side| !socket.pieces[side].is_empty());
            self.arrivals.extend(waiting.map(|side| (now_us, (number, side))));
        }
    }
}
