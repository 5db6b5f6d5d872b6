//! One client's connection, without its socket: bytes go in, commands go to a [`Cache`], and
//! replies come out in request order, all in bounded memory.
//!
//! The dialect ([`text`], [`binary`] or [`native`]) turns bytes into commands. The [`pipeline`]
//! decides when each may start, and [`replies`] puts the answers in order.

mod binary;
mod buffer;
mod grants;
mod large_reply;
mod native;
pub mod options;
mod outlet;
mod pending;
mod pipeline;
mod replies;
mod room;
mod session;
mod tally;
#[cfg(test)]
mod tests;
mod text;
mod wording;

use std::mem;
use std::rc::Rc;

use self::binary::Binary;
use self::buffer::{Spool, give_back, is_large};
use self::grants::RequestGrant;
pub use self::native::Front;
use self::native::Native;
use self::options::{ClientOptions, Protocol};
use self::pipeline::Stalled;
pub use self::room::{Grant, Room};
use self::session::Session;
use self::text::Text;
use super::stats::Counters;
use crate::native::MAGIC;
use crate::protocol::binary::REQUEST_MAGIC;
use crate::protocol::{Row, Scout, Topic};
use crate::store::{Command, Lookahead, Outcome};

/// A stalled connection wants no more input once it holds this much.
const MAX_STALLED_INPUT_BYTES: usize = 16 << 10;

/// Runs a connection's commands. Those on one key must take effect in the order given.
pub trait Cache {
    /// `Some`: answered at once. `None`: the answer comes later through [`Connection::complete`],
    /// in any order. A ticket may be used again once it is answered.
    fn execute(&mut self, ticket: u32, command: &Command<'_>) -> Option<Outcome<'_>>;
    /// Commands on these keys are likely to come next. Only speed may depend on it.
    fn expect<'k>(&self, _keys: impl Iterator<Item = &'k [u8]>) {}
    /// Asks for the node's figures; they always come later, through [`Connection::complete_stats`].
    fn request_stats(&mut self, ticket: u32, topic: Topic);
    fn front(&self) -> &Front;
    /// Where the connection counts its commands.
    fn counters(&mut self) -> &mut Counters;
}

/// The state of one client's connection.
pub struct Connection {
    dialect: Dialect,
    session: Session,
    /// Received bytes that could not be used yet.
    input: Spool,
    pause: Pause,
    input_ended: bool,
    request_grant: Option<RequestGrant>,
    /// The most that `input` has held since the last [`Connection::relax`].
    peak_input_bytes: usize,
}

enum Dialect {
    Undecided,
    Text(Text),
    Binary(Binary),
    Native(Native),
}

/// Why the dialect stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pause {
    /// It needs the input to be `len` bytes long.
    Bytes { len: usize },
    /// It needs a newline, or the input to be `limit` bytes long.
    Line { limit: usize },
    /// The pipeline cannot take the next request yet.
    Stalled,
    /// It will read no more.
    Closed,
}

impl From<Stalled> for Pause {
    fn from(_: Stalled) -> Self {
        Pause::Stalled
    }
}

impl Connection {
    /// A connection that accepts values of up to `max_value_bytes`.
    pub fn new(max_value_bytes: u32, options: Rc<ClientOptions>) -> Self {
        Self {
            dialect: match options.protocol {
                Protocol::Auto => Dialect::Undecided,
                Protocol::Text => Dialect::Text(Text::Request),
                Protocol::Binary => Dialect::Binary(Binary::Request),
            },
            session: Session::new(max_value_bytes, options),
            input: Spool::default(),
            pause: Pause::Bytes { len: 1 },
            input_ended: false,
            request_grant: None,
            peak_input_bytes: 0,
        }
    }

    /// Takes all of `bytes`, and starts the commands that it can.
    pub fn receive(&mut self, mut bytes: &[u8], cache: &mut impl Cache) {
        // Copy only what completes the buffered request; the rest is parsed where it lies.
        while !self.input.is_empty()
            && let Some(missing) = self.missing_from(bytes)
        {
            self.input.extend(&bytes[..missing]);
            bytes = &bytes[missing..];
            self.run_buffered(cache);
        }
        if self.input.is_empty() && self.pause != Pause::Closed {
            self.pause = self.dialect.run(&mut bytes, true, &mut self.session, cache);
        }
        if self.pause != Pause::Closed {
            self.input.extend(bytes);
        }
    }

    /// The client half-closed. Buffered requests still run, and owed replies still go out.
    pub fn receive_end(&mut self) {
        self.input_ended = true;
    }

    /// Takes the answer to a command. Call [`Self::resume`] after a batch of answers.
    pub fn complete(&mut self, ticket: u32, outcome: Outcome<'_>, counters: &mut Counters) {
        self.session.pipeline.complete(ticket, &outcome, counters);
    }

    /// Takes the answer to [`Cache::request_stats`].
    pub fn complete_stats(&mut self, ticket: u32, rows: &[Row]) {
        self.session.pipeline.complete_stats(ticket, rows);
    }

    /// Goes on after completions, the end of input, or taken output.
    pub fn resume(&mut self, cache: &mut impl Cache) {
        self.shed_revoked_request(cache);
        self.session.pipeline.retry_oversize(cache);
        if self.pause == Pause::Stalled {
            self.run_buffered(cache);
        }
    }

    /// Whether there is something to send.
    pub fn has_output(&self) -> bool {
        self.session.pipeline.has_output()
    }

    /// Moves output to `into`, which is empty. Call it whenever the previous send has finished, and
    /// only then: output that is not sent is what slows a client that does not read.
    pub fn take_output(&mut self, into: &mut Vec<u8>) {
        self.session.pipeline.take_output(into);
    }

    /// Whether the end of the send in progress may let it go on.
    pub fn is_blocked_by_send(&self) -> bool {
        let pipeline = &self.session.pipeline;
        pipeline.outlet.sending_bytes > 0
            && (self.pause == Pause::Stalled || !pipeline.is_drained())
    }

    /// Frees what a connection without a socket has no use for. Call it again after completions.
    pub fn discard_buffers(&mut self) {
        (self.input, self.pause) = (Spool::default(), Pause::Closed);
        self.session.pipeline.discard_output();
        self.give_back();
    }

    /// Whether it must be closed at once.
    pub fn is_broken(&self) -> bool {
        self.session.pipeline.is_broken
    }

    /// While this is false the driver pauses receiving. Bytes already on their way are still taken.
    pub fn wants_input(&self) -> bool {
        match self.pause {
            Pause::Closed => false,
            _ if self.input_ended => false,
            Pause::Stalled if self.session.pipeline.room.is_tight => false,
            Pause::Stalled => self.input.len() <= MAX_STALLED_INPUT_BYTES,
            Pause::Bytes { .. } | Pause::Line { .. } => self.unaffordable_request_bytes().is_none(),
        }
    }

    /// Whether the socket can be closed, once the output already taken has been sent.
    pub fn is_finished(&self) -> bool {
        let reads_no_more = match self.pause {
            Pause::Closed => true,
            Pause::Stalled => false,
            Pause::Bytes { .. } | Pause::Line { .. } => self.input_ended,
        };
        reads_no_more && self.session.pipeline.is_drained()
    }

    /// Whether it ended with a `shutdown` that it was allowed.
    pub fn asks_shutdown(&self) -> bool {
        self.session.asks_shutdown
    }

    /// Tickets whose answer the cache still owes, those of `noreply` commands too.
    pub fn in_flight(&self) -> usize {
        self.session.pipeline.in_flight()
    }

    /// What it is waiting for, in the words of memcached's `stats conns`.
    pub fn state(&self) -> &'static str {
        match self.pause {
            Pause::Closed => "conn_closing",
            _ if self.has_output() => "conn_mwrite",
            _ if self.in_flight() > 0 => "conn_parse_cmd",
            _ if !self.input.is_empty() => "conn_nread",
            _ => "conn_waiting",
        }
    }

    /// The size of those buffers that are larger than an idle connection may keep.
    pub fn swollen_bytes(&self) -> usize {
        self.capacities().filter(|&capacity| is_large(capacity)).sum()
    }

    /// Frees large buffers if they have had little use since the last call. If so it returns true,
    /// and the driver should offer its buffer to [`Connection::take_output`].
    pub fn relax(&mut self) -> bool {
        let peak_bytes =
            mem::take(&mut self.peak_input_bytes).max(self.session.pipeline.take_peak_bytes());
        if peak_bytes < self.swollen_bytes() / 16 {
            self.session.pipeline.outlet.is_quiet = true;
            self.give_back();
        }
        self.session.pipeline.outlet.is_quiet
    }

    /// Shrinks large buffers that are mostly empty.
    pub fn give_back(&mut self) {
        self.session.pipeline.give_back();
        self.input.give_back();
    }

    /// Likewise for the buffer that the driver has just been given.
    pub fn give_back_lent(&mut self, lent: &mut Vec<u8>) {
        give_back(lent);
        self.session.pipeline.outlet.lent_capacity = lent.capacity();
    }

    fn capacities(&self) -> impl Iterator<Item = usize> {
        self.session.pipeline.capacities().chain([self.input.capacity()])
    }

    /// How many of `bytes` the dialect needs before it can go on, if they are enough.
    fn missing_from(&self, bytes: &[u8]) -> Option<usize> {
        let up_to = |len: usize| Some(len - self.input.len()).filter(|&n| n <= bytes.len());
        match self.pause {
            Pause::Bytes { len } => up_to(len),
            Pause::Line { limit } => memchr::memchr(b'\n', bytes).map(|at| at + 1).or(up_to(limit)),
            Pause::Stalled | Pause::Closed => None,
        }
    }

    fn run_buffered(&mut self, cache: &mut impl Cache) {
        self.peak_input_bytes = self.peak_input_bytes.max(self.input.len());
        let mut rest = self.input.contents();
        self.pause = self.dialect.run(&mut rest, false, &mut self.session, cache);
        let left = if self.pause == Pause::Closed { 0 } else { rest.len() };
        self.input.discard(self.input.len() - left);
    }
}

impl Dialect {
    /// Starts as many commands as it can, and moves `input` past them. Input that is new is
    /// scouted ahead; the rest has stalled, and may be offered again many times.
    fn run(
        &mut self,
        input: &mut &[u8],
        is_new: bool,
        session: &mut Session,
        cache: &mut impl Cache,
    ) -> Pause {
        let mut scout = match self {
            Dialect::Text(Text::Request) if is_new => Some(Scout::new(input, false)),
            Dialect::Binary(Binary::Request) if is_new => Some(Scout::new(input, true)),
            _ => None,
        };
        loop {
            if let Some(scout) = scout.as_mut().filter(|it| !it.is_ahead_of(input)) {
                cache.expect(scout.take(Lookahead::KEYS));
            }
            let step = match self {
                Dialect::Text(text) => text.step(input, session, cache),
                Dialect::Binary(binary) => binary.step(input, session, cache),
                Dialect::Native(native) => native.step(input, session, cache),
                Dialect::Undecided => {
                    *self = match input.first() {
                        Some(&REQUEST_MAGIC) => Dialect::Binary(Binary::Request),
                        Some(&MAGIC) => Dialect::Native(Native::Preface),
                        Some(_) => Dialect::Text(Text::Request),
                        None => return Pause::Bytes { len: 1 },
                    };
                    continue;
                }
            };
            match step {
                Ok(len) => *input = &input[len..],
                Err(pause) => return pause,
            }
        }
    }
}
