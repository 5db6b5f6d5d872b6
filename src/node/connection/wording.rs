//! What a connection remembers of a request in order to word its reply.

use super::native;
use super::replies::Part;
use crate::protocol::meta::{self, KeyBuffer};
use crate::protocol::{Row, binary, text};
use crate::store::{Action, Command, Outcome};

/// It goes with a *note*: the line of a meta command, the request of a native read, the key of
/// another read, or else nothing.
#[derive(Clone, Copy)]
pub enum Wording {
    Text(text::Reply),
    Meta(meta::Verb),
    Binary(binary::Reply),
    Native,
}

impl Wording {
    pub const SILENT: Wording = Wording::Text(text::Reply::Silent);

    pub fn write(self, note: &[u8], outcome: &Outcome<'_>, out: &mut Vec<u8>) {
        match self {
            Self::Text(reply) => reply.write(note, outcome, out),
            Self::Native => native::write(outcome, out),
            Self::Meta(verb) => meta::write(verb, note, outcome, out),
            Self::Binary(reply) => reply.write(note, outcome, out),
        }
    }

    pub fn part(self, outcome: &Outcome<'_>) -> Part {
        match (self, outcome) {
            (Self::Text(text::Reply::Value { is_last: true, .. }), _) => Part::Last,
            (Self::Text(text::Reply::Value { .. }), Outcome::TimedOut) => Part::TimedOut,
            _ => Part::Plain,
        }
    }

    pub fn write_stats(self, rows: &[Row], out: &mut Vec<u8>) {
        match self {
            Self::Text(reply) => reply.write_stats(rows, out),
            Self::Binary(reply) => reply.write_stats(rows, out),
            Self::Meta(_) | Self::Native => {}
        }
    }

    /// The read that this words, with no bound on its value.
    pub fn read<'a>(
        self,
        note: &'a [u8],
        touch: Option<i64>,
        buffer: &'a mut KeyBuffer,
    ) -> Command<'a> {
        match self {
            Self::Meta(verb) => meta::parse(verb, note, buffer).expect("it was parsed before"),
            Self::Native => native::read(note),
            _ => Command { key: note, action: Action::Get { touch, max_len: u32::MAX } },
        }
    }
}
