//! The binary dialect: feeds parsed requests to the pipeline.

use super::session::{MAX_LOGIN_BYTES, Session};
use super::wording::Wording;
use super::{Cache, Pause};
use crate::node::stats::VERSION;
use crate::protocol::Topic;
use crate::protocol::binary::{HEADER_BYTES, Header, Op, REQUEST_MAGIC, Reply, Request, Status};
use crate::store::Mode;

/// Where a binary connection is in its input.
#[derive(Clone, Copy)]
pub enum Binary {
    /// At the start of a request.
    Request,
    /// Within a body that is of no use. The failure is sent after it.
    Skip { len: usize, reply: Reply, status: Status },
}

impl Binary {
    /// Takes one step, or none at all, and returns the bytes it used.
    pub fn step(
        &mut self,
        input: &[u8],
        session: &mut Session,
        cache: &mut impl Cache,
    ) -> Result<usize, Pause> {
        match self {
            Self::Skip { len: 0, reply, status } => {
                session.pipeline.reply(|out| reply.fail(*status, out))?;
                *self = Self::Request;
                Ok(0)
            }
            _ if input.is_empty() => Err(Pause::Bytes { len: 1 }),
            Self::Skip { len, .. } => {
                let skipped = input.len().min(*len);
                *len -= skipped;
                Ok(skipped)
            }
            Self::Request if input[0] != REQUEST_MAGIC => Err(Pause::Closed),
            Self::Request => {
                let header = input.first_chunk().ok_or(Pause::Bytes { len: HEADER_BYTES })?;
                Ok(HEADER_BYTES + self.read_body(Header::parse(header), input, session, cache)?)
            }
        }
    }

    /// Returns how much of the body it used.
    fn read_body(
        &mut self,
        header: Header,
        input: &[u8],
        session: &mut Session,
        cache: &mut impl Cache,
    ) -> Result<usize, Pause> {
        let Header { op, reply, body_len, .. } = header;
        let body = |len| {
            input
                .get(HEADER_BYTES..HEADER_BYTES + len)
                .ok_or(Pause::Bytes { len: HEADER_BYTES + len })
        };
        let is_sasl = matches!(op, Op::SaslList | Op::SaslAuth | Op::SaslStep);
        let is_allowed = session.is_admitted || is_sasl || op == Op::Version;
        let value_len =
            match header.check().and_then(|len| is_allowed.then_some(len).ok_or(Status::Denied)) {
                Ok(len) => len,
                Err(status) => {
                    session.pipeline.reply(|out| reply.fail(status, out))?;
                    return Err(Pause::Closed);
                }
            };
        let status = if op == Op::Unknown || (is_sasl && session.options.credentials.is_empty()) {
            Status::Unknown
        } else if is_sasl && value_len > MAX_LOGIN_BYTES as usize {
            Status::TooLarge
        } else if !is_sasl && value_len > session.max_value_bytes as usize {
            let Request { key, command, .. } = header.with_body(body(header.value_at())?);
            let is_spared = command.is_some_and(|it| session.spares_old_value(&it.action));
            session.drop_value((op == Op::Store(Mode::Set) && !is_spared).then_some(key), cache)?;
            if session.is_out_of_memory() { Status::OutOfMemory } else { Status::TooLarge }
        } else {
            start(&header, &header.with_body(body(body_len)?), session, cache)?;
            return Ok(body_len);
        };
        *self = Self::Skip { len: body_len, reply, status };
        Ok(0)
    }
}

fn start(
    &Header { op, reply, .. }: &Header,
    request: &Request<'_>,
    session: &mut Session,
    cache: &mut impl Cache,
) -> Result<(), Pause> {
    let answer = match (op, &request.command) {
        (_, Some(command)) if session.forbids(command) => Err(Status::Denied),
        (_, Some(command)) => {
            let note = if command.action.is_read() { command.key } else { b"" };
            return Ok(session.start(command, Wording::Binary(reply), note, cache)?);
        }
        (Op::Stat, _) => match Topic::named(request.key) {
            Some(topic) => {
                return Ok(session.pipeline.stats(topic, Wording::Binary(reply), cache)?);
            }
            None => Err(Status::NotFound),
        },
        (Op::SaslAuth | Op::SaslStep, _) => {
            let given =
                plain(request.value).filter(|_| op == Op::SaslAuth && request.key == b"PLAIN");
            let verdict = |is_known, out: &mut Vec<u8>| match is_known {
                true => reply.succeed(0, b"Authenticated", out),
                false => reply.fail(Status::Denied, out),
            };
            return Ok(session.log_in(given, verdict, cache)?);
        }
        (Op::SaslList, _) => Ok("PLAIN"),
        (Op::Version, _) => Ok(VERSION),
        (Op::Noop | Op::Quit, _) => Ok(""),
        _ => Err(Status::NotFound),
    };
    session.pipeline.reply(|out| match answer {
        Ok(text) => reply.succeed(0, text.as_bytes(), out),
        Err(status) => reply.fail(status, out),
    })?;
    if op == Op::Quit { Err(Pause::Closed) } else { Ok(()) }
}

/// The user and password of RFC 4616. All users have the same rights, so whom one acts for is moot.
fn plain(message: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut parts = message.splitn(3, |&byte| byte == 0).skip(1);
    parts.next().zip(parts.next())
}
