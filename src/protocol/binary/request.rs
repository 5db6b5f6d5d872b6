//! The request parser. A header alone decides whether a request is well formed.

use super::{HEADER_BYTES, Reply, Status};
use crate::protocol::DISCOVERY_KEY;
use crate::store::{Action, Cas, Command, Count, Fetch, MAX_KEY_BYTES, Mode};

/// As the expiry of a counter: do not create it.
const NO_VIVIFY: u32 = u32::MAX;

/// What an opcode asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Get {
        touches: bool,
        with_key: bool,
    },
    Touch,
    Store(Mode),
    Delete,
    Count {
        is_down: bool,
    },
    Flush,
    Noop,
    Version,
    Stat,
    Quit,
    SaslList,
    SaslAuth,
    SaslStep,
    /// ElastiCache's `config get`.
    Config,
    Unknown,
}

impl Op {
    /// The operation, and whether the opcode is its quiet form.
    pub(super) fn of(opcode: u8) -> (Op, bool) {
        let op = match opcode {
            0x00 | 0x09 => Op::Get { touches: false, with_key: false },
            0x0c | 0x0d => Op::Get { touches: false, with_key: true },
            0x1d | 0x1e => Op::Get { touches: true, with_key: false },
            0x23 | 0x24 => Op::Get { touches: true, with_key: true },
            0x01 | 0x11 => Op::Store(Mode::Set),
            0x02 | 0x12 => Op::Store(Mode::Add),
            0x03 | 0x13 => Op::Store(Mode::Replace),
            0x0e | 0x19 => Op::Store(Mode::Append),
            0x0f | 0x1a => Op::Store(Mode::Prepend),
            0x04 | 0x14 => Op::Delete,
            0x05 | 0x15 => Op::Count { is_down: false },
            0x06 | 0x16 => Op::Count { is_down: true },
            0x07 | 0x17 => Op::Quit,
            0x08 | 0x18 => Op::Flush,
            0x0a => Op::Noop,
            0x0b => Op::Version,
            0x10 => Op::Stat,
            0x1c => Op::Touch,
            0x20 => Op::SaslList,
            0x21 => Op::SaslAuth,
            0x22 => Op::SaslStep,
            0x60 => Op::Config,
            _ => Op::Unknown,
        };
        (op, matches!(opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24))
    }
}

/// The fixed part of a request.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub op: Op,
    pub reply: Reply,
    key_len: usize,
    extras_len: usize,
    pub body_len: usize,
    /// 0 on the wire compares nothing.
    cas: Option<u64>,
}

/// A request's body, and the command it makes if it is one for the cache.
pub struct Request<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub command: Option<Command<'a>>,
}

impl Header {
    /// Reads everything but the magic.
    pub fn parse(bytes: &[u8; HEADER_BYTES]) -> Header {
        Header {
            op: Op::of(bytes[1]).0,
            reply: Reply { opcode: bytes[1], opaque: field(bytes, 12) },
            key_len: u16::from_be_bytes(field(bytes, 2)).into(),
            extras_len: bytes[4].into(),
            body_len: u32::from_be_bytes(field(bytes, 8)) as usize,
            cas: Some(u64::from_be_bytes(field(bytes, 16))).filter(|&cas| cas != 0),
        }
    }

    /// The value's length, if the lengths suit the operation. If not, the stream is out of step.
    pub fn check(&self) -> Result<usize, Status> {
        let value_len = self.body_len.checked_sub(self.value_at()).ok_or(Status::Unknown)?;
        let shape = (self.extras_len, self.key_len > 0, value_len > 0);
        let fits = match self.op {
            Op::Get { touches: false, .. } | Op::Delete | Op::Config => shape == (0, true, false),
            Op::Get { .. } | Op::Touch => shape == (4, true, false),
            Op::Store(Mode::Append | Mode::Prepend) | Op::SaslAuth | Op::SaslStep => {
                matches!(shape, (0, true, _))
            }
            Op::Store(_) => matches!(shape, (8, true, _)),
            Op::Count { .. } => shape == (20, true, false),
            Op::Flush => matches!(shape, (0 | 4, false, false)),
            Op::Noop | Op::Version | Op::Quit | Op::SaslList => self.body_len == 0,
            Op::Stat => matches!(shape, (0, _, false)),
            Op::Unknown => true,
        };
        if fits && self.key_len <= MAX_KEY_BYTES { Ok(value_len) } else { Err(Status::Invalid) }
    }

    /// Where the value starts in the body.
    pub fn value_at(&self) -> usize {
        self.extras_len + self.key_len
    }

    /// Joins a checked header to its body, which must reach at least to the value.
    pub fn with_body<'a>(&self, body: &'a [u8]) -> Request<'a> {
        let (extras, rest) = body.split_at(self.extras_len);
        let (key, value) = rest.split_at(self.key_len);
        let command = match self.op {
            Op::Config if key == b"cluster" => Some(Command {
                key: DISCOVERY_KEY,
                action: Action::Get { touch: None, max_len: u32::MAX },
            }),
            _ => self.action(extras, value).map(|action| Command { key, action }),
        };
        Request { key, value, command }
    }

    fn action<'a>(&self, extras: &[u8], value: &'a [u8]) -> Option<Action<'a>> {
        let word = |at| u32::from_be_bytes(field(extras, at));
        let long = |at| u64::from_be_bytes(field(extras, at));
        let cas = Cas::expecting(self.cas);
        Some(match self.op {
            Op::Get { touches, .. } => {
                Action::Get { touch: touches.then(|| word(0).into()), max_len: u32::MAX }
            }
            Op::Touch => Action::Fetch(Fetch { touch: Some(word(0).into()), ..Fetch::default() }),
            Op::Store(mode @ (Mode::Append | Mode::Prepend)) => {
                Action::Store { mode, cas, flags: 0, exptime: 0, value }
            }
            Op::Store(mode) => {
                let mode = if self.cas.is_some() { Mode::Set } else { mode };
                Action::Store { mode, cas, flags: word(0), exptime: word(4).into(), value }
            }
            Op::Delete => Action::Delete { cas: self.cas },
            Op::Count { is_down } => {
                let vivify = (word(16) != NO_VIVIFY).then(|| word(16).into());
                Action::Count(Count {
                    is_down,
                    by: long(0),
                    initial: long(8),
                    vivify,
                    cas,
                    ..Count::default()
                })
            }
            Op::Flush => {
                Action::Flush { exptime: if extras.is_empty() { 0 } else { word(0).into() } }
            }
            _ => return None,
        })
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("the lengths are checked")
}
