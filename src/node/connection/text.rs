//! The text dialect: feeds parsed requests to the pipeline.

use super::pipeline::{Pipeline, Stalled, Wording};
use super::tally::Tally;
use super::{Cache, Pause};
use crate::node::stats::{Stats, VERSION};
use crate::protocol::text::{self, END, OK, Parsed, Refusal, Reply, Request, Words};
use crate::store::{Action, Command, Outcome};

impl Wording for Reply {
    fn write(self, key: &[u8], outcome: &Outcome<'_>, out: &mut Vec<u8>) {
        Reply::write(self, key, outcome, out);
    }

    fn write_stats(self, stats: &Stats, out: &mut Vec<u8>) {
        stats.fields().for_each(|(name, figure)| text::write_stat(name, figure, out));
        out.extend_from_slice(END);
    }
}

impl From<Stalled> for Pause {
    fn from(_: Stalled) -> Self {
        Pause::Stalled
    }
}

/// Where a text connection is in its input.
pub struct Text {
    max_value_bytes: u32,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    /// At the start of a request.
    Request,
    /// Within a retrieval line, all of which is in the input: `keys_len` bytes of keys, then
    /// `ending_len` bytes up to the next request.
    Keys { keys_len: usize, ending_len: usize, touch: Option<i64>, with_cas: bool },
    /// Within the data block of a value that is too large.
    Skip { len: usize, noreply: bool },
}

impl Text {
    pub fn new(max_value_bytes: u32) -> Self {
        Self { max_value_bytes, state: State::Request }
    }

    /// Starts as many commands as it can, and moves `input` past them.
    pub fn run(
        &mut self,
        input: &mut &[u8],
        pipeline: &mut Pipeline<Reply>,
        cache: &mut impl Cache,
    ) -> Pause {
        loop {
            match self.step(input, pipeline, cache) {
                Ok(len) => *input = &input[len..],
                Err(pause) => return pause,
            }
        }
    }

    /// Takes one step, or none at all, and returns the bytes it used.
    fn step(
        &mut self,
        input: &[u8],
        pipeline: &mut Pipeline<Reply>,
        cache: &mut impl Cache,
    ) -> Result<usize, Pause> {
        match self.state {
            State::Skip { len: 0, noreply } => {
                say(pipeline, Refusal::TooLarge.line(), noreply)?;
                self.state = State::Request;
                Ok(0)
            }
            _ if input.is_empty() => Err(Pause::Bytes { len: 1 }),
            State::Skip { len, noreply } => {
                let skipped = len.min(input.len());
                self.state = State::Skip { len: len - skipped, noreply };
                Ok(skipped)
            }
            State::Keys { keys_len, ending_len, touch, with_cas } => {
                let mut keys = Words::new(&input[..keys_len]);
                let key = keys.next().unwrap_or_default();
                let left = keys.rest().len();
                pipeline.read(key, touch, Reply::Value { with_cas, is_last: left == 0 }, cache)?;
                if left == 0 {
                    self.state = State::Request;
                    return Ok(keys_len + ending_len);
                }
                self.state = State::Keys { keys_len: left, ending_len, touch, with_cas };
                Ok(keys_len - left)
            }
            State::Request => match text::parse(input, self.max_value_bytes) {
                Parsed::Request { request, noreply, len } => {
                    self.start(request, noreply, len, pipeline, cache)
                }
                Parsed::PartialLine { limit } => Err(Pause::Line { limit }),
                Parsed::PartialBlock { len } => Err(Pause::Bytes { len }),
                Parsed::LineTooLong => {
                    pipeline.say(&[Refusal::LineTooLong.line()])?;
                    Err(Pause::Closed)
                }
            },
        }
    }

    fn start(
        &mut self,
        request: Request<'_>,
        noreply: bool,
        len: usize,
        pipeline: &mut Pipeline<Reply>,
        cache: &mut impl Cache,
    ) -> Result<usize, Pause> {
        match request {
            Request::Retrieve { keys: [], .. } => pipeline.say(&[END])?,
            Request::Retrieve { keys, keys_at, touch, with_cas } => {
                let ending_len = len - keys_at - keys.len();
                self.state = State::Keys { keys_len: keys.len(), ending_len, touch, with_cas };
                return Ok(keys_at);
            }
            Request::Write(command) => {
                let reply = if noreply { Reply::Silent } else { Reply::to(&command.action) };
                pipeline.write(&command, reply, Tally::of(&command.action), cache)?;
            }
            Request::TooLarge { key, is_set, block_len } => {
                // The client meant to replace the old value, so that one is stale now.
                if is_set {
                    let delete = Command { key, action: Action::Delete };
                    pipeline.write(&delete, Reply::Silent, Tally::Nothing, cache)?;
                }
                cache.counters().store_too_large += 1;
                self.state = State::Skip { len: block_len, noreply };
            }
            Request::Stats => pipeline.stats(Reply::Silent, cache)?,
            Request::Version => pipeline.say(&[b"VERSION ", VERSION.as_bytes(), b"\r\n"])?,
            Request::Verbosity => say(pipeline, OK, noreply)?,
            Request::Quit => return Err(Pause::Closed),
            Request::Refused(refusal) => {
                say(pipeline, refusal.line(), noreply)?;
                cache.counters().cmd_set += u64::from(refusal == Refusal::BadChunk);
            }
        }
        Ok(len)
    }
}

fn say(pipeline: &mut Pipeline<Reply>, line: &[u8], noreply: bool) -> Result<(), Stalled> {
    if noreply { Ok(()) } else { pipeline.say(&[line]) }
}
