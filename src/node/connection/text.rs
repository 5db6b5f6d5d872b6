//! The text dialect, meta commands included: feeds parsed requests to the pipeline.

use super::pipeline::Stalled;
use super::session::{MAX_LOGIN_BYTES, Session};
use super::wording::Wording;
use super::{Cache, Pause};
use crate::node::stats::VERSION;
use crate::protocol::meta::{self, Verb};
use crate::protocol::text::{self, END, OK, Parsed, Refusal, Reply, Request, Words};
use crate::protocol::{DISCOVERY_KEY, Topic};
use crate::store::{Action, Command, MAX_KEY_BYTES, Mode};

/// Where a text connection is in its input.
#[derive(Clone, Copy)]
pub enum Text {
    /// At the start of a request.
    Request,
    /// Within a retrieval line, all of which is in the input: `keys_len` bytes of keys, then
    /// `ending_len` bytes up to the next request.
    Keys { keys_len: usize, ending_len: usize, touch: Option<i64>, with_cas: bool },
    /// Within a data block that is of no use. The refusal is sent after it.
    Skip { len: usize, refusal: Refusal, noreply: bool },
}

impl Text {
    /// Takes one step, or none at all, and returns the bytes it used.
    pub fn step(
        &mut self,
        input: &[u8],
        session: &mut Session,
        cache: &mut impl Cache,
    ) -> Result<usize, Pause> {
        match *self {
            Self::Skip { len: 0, refusal, noreply } => {
                say(session, refusal.line(), noreply)?;
                *self = Self::Request;
                Ok(0)
            }
            _ if input.is_empty() => Err(Pause::Bytes { len: 1 }),
            Self::Skip { ref mut len, .. } => {
                let skipped = input.len().min(*len);
                *len -= skipped;
                Ok(skipped)
            }
            Self::Keys { keys_len, ending_len, touch, with_cas } => {
                let mut keys = Words::new(&input[..keys_len]);
                let key = keys.next().unwrap_or_default();
                let left = keys.rest().len();
                get(key, touch, Reply::Value { with_cas, is_last: left == 0 }, session, cache)?;
                if left == 0 {
                    *self = Self::Request;
                    return Ok(keys_len + ending_len);
                }
                *self = Self::Keys { keys_len: left, ending_len, touch, with_cas };
                Ok(keys_len - left)
            }
            Self::Request => self.read_request(input, session, cache),
        }
    }

    fn read_request(
        &mut self,
        input: &[u8],
        session: &mut Session,
        cache: &mut impl Cache,
    ) -> Result<usize, Pause> {
        let parsed = match session.is_admitted {
            true => text::parse(input, session.max_value_bytes, text::MAX_RETRIEVAL_LINE_BYTES),
            false => text::parse(input, MAX_LOGIN_BYTES, text::MAX_LINE_BYTES),
        };
        match parsed {
            Parsed::Request { request, len, .. } if !session.is_admitted => {
                self.log_in(request, session, cache)?;
                Ok(len)
            }
            Parsed::Request { request: Request::Meta(verb, args), len, .. } => {
                self.start_meta(verb, args, input, len, session, cache)
            }
            Parsed::Request { request, noreply, len } => {
                self.start(request, noreply, len, session, cache)
            }
            Parsed::PartialLine { limit } => Err(Pause::Line { limit }),
            Parsed::PartialBlock { len } => Err(Pause::Bytes { len }),
            Parsed::LineTooLong => {
                say(session, Refusal::LineTooLong.line(), false)?;
                Err(Pause::Closed)
            }
        }
    }

    fn start(
        &mut self,
        request: Request<'_>,
        noreply: bool,
        len: usize,
        session: &mut Session,
        cache: &mut impl Cache,
    ) -> Result<usize, Pause> {
        match request {
            Request::Retrieve { keys: [], .. } => say(session, END, false)?,
            Request::Retrieve { keys, keys_at, touch, with_cas } => {
                let ending_len = len - keys_at - keys.len();
                *self = Self::Keys { keys_len: keys.len(), ending_len, touch, with_cas };
                return Ok(keys_at);
            }
            Request::Write(command) if session.forbids(&command) => {
                say(session, Refusal::FlushForbidden.line(), noreply)?
            }
            Request::Write(command) => {
                let reply = if noreply { Reply::Silent } else { Reply::to(&command.action) };
                session.start(&command, Wording::Text(reply), b"", cache)?;
            }
            Request::TooLarge { key, is_set, block_len } => {
                session.drop_value(is_set.then_some(key), cache)?;
                *self = Self::Skip { len: block_len, refusal: too_large(session), noreply };
            }
            Request::Meta(..) => unreachable!("it has its own start"),
            Request::Noop => say(session, b"MN\r\n", false)?,
            Request::Stats(topic) => {
                let reply = if topic == Topic::Reset { Reply::Reset } else { Reply::Stats };
                session.pipeline.stats(topic, Wording::Text(reply), cache)?;
            }
            Request::Dump if session.options.forbids_dump => {
                say(session, Refusal::DumpForbidden.line(), false)?
            }
            Request::Dump => session.pipeline.list(Wording::Text(Reply::Dump), cache)?,
            Request::Config => get(DISCOVERY_KEY, None, Reply::Config, session, cache)?,
            Request::Version => session.pipeline.reply(|out| {
                ["VERSION ", VERSION, "\r\n"].iter().for_each(|part| out.extend(part.bytes()));
            })?,
            Request::Verbosity => say(session, OK, noreply)?,
            Request::Quit => return Err(Pause::Closed),
            Request::Shutdown if session.options.allows_shutdown => {
                session.asks_shutdown = true;
                return Err(Pause::Closed);
            }
            Request::Shutdown => say(session, Refusal::ShutdownForbidden.line(), false)?,
            Request::Refused(refusal) => {
                say(session, refusal.line(), noreply)?;
                cache.counters().cmd_set += u64::from(refusal == Refusal::BadChunk);
            }
        }
        Ok(len)
    }

    /// `input` starts with the command's line, of `line_len` bytes.
    fn start_meta(
        &mut self,
        verb: Verb,
        args: &[u8],
        input: &[u8],
        line_len: usize,
        session: &mut Session,
        cache: &mut impl Cache,
    ) -> Result<usize, Pause> {
        let mut skip = |len, refusal| {
            *self = Self::Skip { len, refusal, noreply: false };
            Ok(line_len)
        };
        let value_len = match (verb == Verb::Set).then(|| meta::value_len(args)).transpose() {
            Ok(len) => len,
            Err(refusal) => return skip(0, refusal),
        };
        let block_len = value_len.map_or(0, |len| len as usize + 2);
        let mut buffer = [0; MAX_KEY_BYTES];
        let mut command = match meta::parse(verb, args, &mut buffer) {
            Ok(command) => command,
            Err(refusal) => return skip(block_len, refusal),
        };
        let len = line_len + block_len;
        let stale_key = (!session.spares_old_value(&command.action)).then_some(command.key);
        if let Action::Store { value, .. } = &mut command.action {
            if value_len > Some(session.max_value_bytes) {
                session.drop_value(stale_key, cache)?;
                return skip(block_len, too_large(session));
            }
            let block = input.get(line_len..len).ok_or(Pause::Bytes { len })?;
            let Some(data) = block.strip_suffix(b"\r\n") else {
                cache.counters().cmd_set += 1;
                return skip(block_len, Refusal::BadChunk);
            };
            *value = data;
        }
        session.start(&command, Wording::Meta(verb), args, cache)?;
        Ok(len)
    }

    /// Until a client is admitted, all it may do is `set` any key to `<user> <password>`.
    fn log_in(
        &mut self,
        request: Request<'_>,
        session: &mut Session,
        cache: &mut impl Cache,
    ) -> Result<(), Pause> {
        let refusal = match request {
            Request::Write(Command {
                action: Action::Store { mode: Mode::Set, value, .. },
                ..
            }) => {
                let mut words = Words::new(value);
                let given = words.next().zip(words.next());
                let failure = if given.is_some() { Refusal::WrongLogin } else { Refusal::BadLogin };
                let verdict = |is_known, out: &mut Vec<u8>| {
                    out.extend_from_slice(if is_known { b"STORED\r\n" } else { failure.line() });
                };
                return Ok(session.log_in(given, verdict, cache)?);
            }
            Request::TooLarge { block_len: len, .. } => {
                *self = Self::Skip { len, refusal: Refusal::Unauthenticated, noreply: false };
                return Ok(());
            }
            Request::Quit => return Err(Pause::Closed),
            _ => Refusal::Unauthenticated,
        };
        Ok(say(session, refusal.line(), false)?)
    }
}

fn get(
    key: &[u8],
    touch: Option<i64>,
    reply: Reply,
    session: &mut Session,
    cache: &mut impl Cache,
) -> Result<(), Stalled> {
    let command = Command { key, action: Action::Get { touch, max_len: u32::MAX } };
    session.pipeline.read(command, Wording::Text(reply), key, cache)
}

fn too_large(session: &Session) -> Refusal {
    if session.is_out_of_memory() { Refusal::OutOfMemory } else { Refusal::TooLarge }
}

fn say(session: &mut Session, line: &[u8], noreply: bool) -> Result<(), Stalled> {
    if noreply { Ok(()) } else { session.pipeline.reply(|out| out.extend_from_slice(line)) }
}
