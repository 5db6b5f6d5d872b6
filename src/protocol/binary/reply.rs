//! The reply writer.

use super::{HEADER_BYTES, Op, REPLY_MAGIC};
use crate::protocol::Row;
use crate::store::{Mode, Outcome};

const TIMED_OUT: &[u8] = b"Timed out waiting for the cluster";

/// How a request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotNumeric = 0x06,
    Denied = 0x20,
    Unknown = 0x81,
    OutOfMemory = 0x82,
    Unavailable = 0x86,
}

impl Status {
    fn text(self) -> &'static str {
        match self {
            Self::NotFound => "Not found",
            Self::Exists => "Data exists for key.",
            Self::TooLarge => "Too large.",
            Self::Invalid => "Invalid arguments",
            Self::NotStored => "Not stored.",
            Self::NotNumeric => "Non-numeric server-side value for incr or decr",
            Self::Denied => "Auth failure.",
            Self::Unknown => "Unknown command",
            Self::OutOfMemory => "Out of memory",
            Self::Unavailable => "Part of the cluster is unavailable",
        }
    }
}

/// What a reply repeats of its request, besides the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    pub(super) opcode: u8,
    pub(super) opaque: [u8; 4],
}

impl Reply {
    /// Appends the reply to a command, unless the quiet form hides it.
    pub fn write(self, key: &[u8], outcome: &Outcome<'_>, out: &mut Vec<u8>) {
        let (op, is_quiet) = Op::of(self.opcode);
        let key = if matches!(op, Op::Get { with_key: true, .. }) { key } else { b"" };
        match (op, *outcome) {
            (_, Outcome::Hit { flags, cas, value, .. }) => {
                self.packet(0, cas, [&flags.to_be_bytes(), key, value], out);
            }
            (_, Outcome::Found { about, .. }) => {
                self.packet(0, about.cas, [&about.flags.to_be_bytes(), b"", b""], out);
            }
            (_, Outcome::TimedOut) => {
                self.packet(Status::Unavailable as u16, 0, [b"", b"", TIMED_OUT], out)
            }
            // As in the text protocol, a get from a lost column is a miss.
            (Op::Get { .. }, _) if is_quiet => {}
            (Op::Get { with_key: true, .. }, _) => {
                self.packet(Status::NotFound as u16, 0, [b"", key, b""], out)
            }
            (Op::Get { .. }, _) => self.fail(Status::NotFound, out),
            (_, Outcome::Stored { cas, .. }) => self.succeed(cas, b"", out),
            (_, Outcome::Counter { value, cas, .. }) => {
                self.succeed(cas, &value.to_be_bytes(), out)
            }
            (_, Outcome::Done) => self.succeed(0, b"", out),
            (_, Outcome::Exists) | (Op::Store(Mode::Add), Outcome::NotStored) => {
                self.fail(Status::Exists, out)
            }
            (_, Outcome::Miss) | (Op::Store(Mode::Replace), Outcome::NotStored) => {
                self.fail(Status::NotFound, out)
            }
            (_, Outcome::NotStored) => self.fail(Status::NotStored, out),
            (_, Outcome::NotNumeric) => self.fail(Status::NotNumeric, out),
            (_, Outcome::OutOfMemory) => self.fail(Status::OutOfMemory, out),
            _ => self.fail(Status::Unavailable, out),
        }
    }

    /// Appends a packet per figure, and an empty one.
    pub fn write_stats(self, rows: &[Row], out: &mut Vec<u8>) {
        for (name, value) in rows {
            self.packet(0, 0, [b"", name.as_bytes(), value.as_bytes()], out);
        }
        self.succeed(0, b"", out);
    }

    /// Appends a success, unless the quiet form hides it.
    pub fn succeed(self, cas: u64, value: &[u8], out: &mut Vec<u8>) {
        if !Op::of(self.opcode).1 {
            self.packet(0, cas, [b"", b"", value], out);
        }
    }

    pub fn fail(self, status: Status, out: &mut Vec<u8>) {
        self.packet(status as u16, 0, [b"", b"", status.text().as_bytes()], out);
    }

    fn packet(self, status: u16, cas: u64, [extras, key, value]: [&[u8]; 3], out: &mut Vec<u8>) {
        let body_len = extras.len() + key.len() + value.len();
        let mut header = [0; HEADER_BYTES];
        (header[0], header[1], header[4]) = (REPLY_MAGIC, self.opcode, extras.len() as u8);
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        header[6..8].copy_from_slice(&status.to_be_bytes());
        header[8..12].copy_from_slice(&(body_len as u32).to_be_bytes());
        header[12..16].copy_from_slice(&self.opaque);
        header[16..].copy_from_slice(&cas.to_be_bytes());
        out.reserve(HEADER_BYTES + body_len);
        [&header, extras, key, value].iter().for_each(|part| out.extend_from_slice(part));
    }
}
