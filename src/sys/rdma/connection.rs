//! One reliable connection as a byte stream.

use std::io;
use std::net::SocketAddr;

use super::cm::Target;
use super::connector::Serial;
use super::queues::Queues;
use super::window::{RING_BYTES, Window};
use crate::node::Stream;
use crate::output::Output;
use crate::sys::Event;

/// How long a finished stream may take to deliver what is left.
const LINGER_US: u64 = 2_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Dialling(Stream, SocketAddr),
    /// A dial that its stream has stopped waiting for. The next dial of that address takes it over.
    Late(SocketAddr),
    /// Accepted and established, but not yet given a stream.
    Arrived,
    Open(Stream),
    /// Given up by its user, and sending what is left.
    Finishing,
    /// Waiting for its last write to complete.
    Finished,
}

pub struct Connection {
    pub serial: Serial,
    /// From when it is established.
    pub queues: Option<Box<Queues>>,
    pub phase: Phase,
    /// When to give up, in any phase but `Open`.
    pub deadline_us: u64,
    /// Why it is over. What had arrived by then is still delivered.
    pub end: Option<io::Error>,
    pub(super) target: Target,
    window: Window,
    /// Not empty exactly while some of it waits for credits.
    output: Output,
    posted_bytes: usize,
    /// The user waits for [`Event::Writable`].
    is_awaited: bool,
}

impl Connection {
    pub fn new(serial: Serial, phase: Phase, deadline_us: u64) -> Connection {
        Connection {
            serial,
            queues: None,
            phase,
            deadline_us,
            end: None,
            target: Target::default(),
            window: Window::default(),
            output: Output::default(),
            posted_bytes: 0,
            is_awaited: true,
        }
    }

    pub fn open(&mut self, stream: Stream) {
        (self.phase, self.deadline_us) = (Phase::Open(stream), u64::MAX);
    }

    pub fn finish(&mut self, now_us: u64) {
        (self.phase, self.deadline_us) = (Phase::Finishing, now_us + LINGER_US);
    }

    pub fn fail(&mut self, error: io::Error) {
        // What the peer wrote before that still counts.
        self.with_queues(Queues::poll);
        self.end.get_or_insert(error);
    }

    /// As [`Reactor::send`](crate::sys::reactor::Reactor::send).
    pub fn send(&mut self, fill: impl FnOnce(&mut Output)) -> bool {
        if !self.is_awaited {
            fill(&mut self.output);
            self.post();
            self.is_awaited = !self.output.is_empty();
        }
        self.is_awaited
    }

    /// Takes in the completions, and posts what they allow.
    pub fn poll(&mut self) {
        self.with_queues(Queues::poll);
        if matches!(self.phase, Phase::Open(_) | Phase::Finishing) {
            self.post();
        }
    }

    pub fn arm(&mut self) {
        self.with_queues(|queues, _| queues.arm());
    }

    pub fn disarm(&mut self) {
        self.with_queues(|queues, _| queues.disarm());
    }

    fn with_queues(&mut self, act: impl FnOnce(&mut Queues, &mut Window) -> io::Result<()>) {
        if let (Some(queues), None) = (&mut self.queues, &self.end) {
            self.end = act(queues, &mut self.window).err();
        }
    }

    fn post(&mut self) {
        let (Some(queues), None) = (&mut self.queues, &self.end) else { return };
        while let Some(write) = self.window.next_write(self.output.len() - self.posted_bytes) {
            queues.push(&write, self.output.slices(self.posted_bytes), self.target);
            self.posted_bytes += write.range.len();
        }
        if self.posted_bytes == self.output.len() {
            self.output.clear();
            self.output.bytes.shrink_to(4 * RING_BYTES);
            self.posted_bytes = 0;
            if self.phase == Phase::Finishing
                && let Some(write) = self.window.last_write()
            {
                queues.push(&write, [], self.target);
                self.phase = Phase::Finished;
            }
        }
        self.end = queues.post().err();
    }

    /// Whether it has no user, and nothing more to do.
    pub fn is_spent(&self) -> bool {
        match self.phase {
            Phase::Open(_) => false,
            Phase::Finished if self.window.is_idle() => true,
            _ => self.end.is_some(),
        }
    }

    /// Whether something should be done about it before the thread sleeps.
    pub fn has_news(&self) -> bool {
        match self.phase {
            Phase::Open(_) => self.end.is_some() || self.window.has_unread() || self.is_writable(),
            Phase::Arrived => true,
            _ => self.end.is_some() || self.is_spent(),
        }
    }

    fn is_writable(&self) -> bool {
        self.is_awaited && self.output.is_empty()
    }

    /// After [`Event::Failed`], drop it.
    pub fn next_event<'a>(&mut self, buffer: &'a mut [u8]) -> Option<Event<'a, Stream>> {
        let (Phase::Open(stream), Some(queues)) = (self.phase, &self.queues) else { return None };
        if self.is_writable() {
            self.is_awaited = false;
            Some(Event::Writable(stream))
        } else if self.window.has_unread() {
            Some(Event::Received(stream, queues.rings.copy_out(self.window.read(), buffer)))
        } else {
            Some(Event::Failed(stream, self.end.take()?))
        }
    }
}
