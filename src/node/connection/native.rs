//! The native dialect: feeds the native client's requests to the pipeline, and words the replies.

use serde_bytes::Bytes;

use super::session::Session;
use super::tally::Tally;
use super::wording::Wording;
use super::{Cache, Pause};
use crate::frame;
use crate::native::{self, Chart, OVERHEAD_BYTES, PREFACE, Request, Welcome, is_key};
use crate::store::{About, Action, Bid, Claim, Command, Fetch, Outcome};

type Reply<'a> = native::Reply<&'a Bytes>;

/// What a worker tells native clients of itself and of the cluster.
pub struct Front {
    pub welcome: Welcome,
    chart: Vec<u8>,
    digest: u64,
}

impl Front {
    pub fn new(welcome: Welcome) -> Front {
        Front { welcome, chart: Vec::new(), digest: 0 }
    }

    pub fn set_chart(&mut self, chart: &Chart) {
        self.chart.clear();
        frame::encode(chart, &mut self.chart);
        self.digest = Chart::digest(&self.chart);
    }
}

/// Where a native connection is in its input.
#[derive(Clone, Copy)]
pub enum Native {
    Preface,
    Hello,
    Request,
}

impl Native {
    /// Takes one step, or none at all, and returns the bytes it used.
    pub fn step(
        &mut self,
        input: &[u8],
        session: &mut Session,
        cache: &mut impl Cache,
    ) -> Result<usize, Pause> {
        // The preface is as long as a frame's length.
        let head = *input.first_chunk().ok_or(Pause::Bytes { len: PREFACE.len() })?;
        let max_value_bytes = match self {
            Self::Preface if head == PREFACE => {
                *self = Self::Hello;
                return Ok(PREFACE.len());
            }
            Self::Preface => return refuse("it speaks another version of the protocol", session),
            Self::Hello => 0,
            Self::Request if session.is_out_of_memory() => {
                return refuse("a request stalled while others waited for memory", session);
            }
            Self::Request => session.max_value_bytes as usize,
        };
        let len = head.len().saturating_add(u32::from_le_bytes(head) as usize);
        let request = match frame::read(&mut { input }, max_value_bytes + OVERHEAD_BYTES) {
            Ok(Some(request)) => request,
            Ok(None) => return Err(Pause::Bytes { len }),
            Err(cause) => return refuse(cause.0, session),
        };
        match (*self, request) {
            (Self::Hello, Request::Hello { login }) => {
                greet(login, session, cache)?;
                *self = Self::Request;
            }
            (Self::Request, Request::Chart { known }) => {
                let Front { chart, digest, .. } = cache.front();
                say(
                    &Reply::Chart(Bytes::new(if known == *digest { &[] } else { chart })),
                    session,
                )?;
            }
            (Self::Request, Request::Get { key, claim }) if is_key(key) => {
                let note = &input[head.len()..len];
                session.pipeline.read(fetch(key, claim), Wording::Native, note, cache)?;
            }
            (Self::Request, Request::Call { key, call })
                if call.value().len() <= max_value_bytes
                    && if call.slot().is_some() { key.is_empty() } else { is_key(key) } =>
            {
                let command = Command { key, action: Action::Call(call) };
                let tally = Tally::of(&command.action);
                session.pipeline.write(&command, Wording::Native, b"", tally, cache)?;
            }
            _ => return refuse("a request is out of turn or out of bounds", session),
        }
        Ok(len)
    }
}

fn greet(
    login: Option<(&str, &str)>,
    session: &mut Session,
    cache: &mut impl Cache,
) -> Result<usize, Pause> {
    if session.options.hides_cas {
        return refuse("it runs with -C, and the native protocol needs CAS tokens", session);
    }
    let welcome = Reply::Welcome(cache.front().welcome);
    if session.is_admitted {
        return say(&welcome, session);
    }
    let verdict = |is_known, out: &mut Vec<u8>| match is_known {
        true => frame::write(&welcome, out),
        false => {
            frame::write(&Reply::Refused("it needs a user and password that it knows".into()), out)
        }
    };
    session.log_in(
        login.map(|(user, password)| (user.as_bytes(), password.as_bytes())),
        verdict,
        cache,
    )?;
    if session.is_admitted { Ok(0) } else { Err(Pause::Closed) }
}

fn say(reply: &Reply<'_>, session: &mut Session) -> Result<usize, Pause> {
    session.pipeline.reply(|out| frame::write(reply, out))?;
    Ok(0)
}

fn refuse(cause: &str, session: &mut Session) -> Result<usize, Pause> {
    say(&Reply::Refused(cause.into()), session).and(Err(Pause::Closed))
}

fn fetch(key: &[u8], claim: Option<i64>) -> Command<'_> {
    let bid = claim.map(|exptime| Bid { vivify: Some(exptime), ..Bid::default() });
    Command {
        key,
        action: Action::Fetch(Fetch { max_len: Some(u32::MAX), bid, ..Fetch::default() }),
    }
}

/// The read of which `note` is the request.
pub fn read(note: &[u8]) -> Command<'_> {
    let Ok(Request::Get { key, claim }) = frame::decode(note) else {
        unreachable!("it was read before")
    };
    fetch(key, claim)
}

pub fn write(outcome: &Outcome<'_>, out: &mut Vec<u8>) {
    let reply = match *outcome {
        Outcome::Answer(answer) => Reply::Answer(answer),
        Outcome::Found { about, value } => match about.claim {
            Claim::Caller => Reply::Won { cas: about.cas },
            Claim::Another if about.is_stale || value.is_empty() => {
                Reply::Claimed { cas: about.cas }
            }
            _ if about.is_stale => Reply::Miss,
            _ => {
                let About { flags, cas, timestamp, ttl_secs, .. } = about;
                Reply::Hit { flags, cas, timestamp, ttl_secs, value: Bytes::new(value) }
            }
        },
        Outcome::Miss => Reply::Miss,
        _ => Reply::Unavailable,
    };
    frame::write(&reply, out);
}
