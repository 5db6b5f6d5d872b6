//! The reply writer.

use std::io::Write;

use crate::protocol::Row;
use crate::store::{Action, Listed, Outcome, footprint_bytes};

/// Ends a retrieval or a list of statistics.
pub const END: &[u8] = b"END\r\n";
/// Answers `flush_all` and `verbosity`.
pub const OK: &[u8] = b"OK\r\n";
/// Answers a request that timed out. It ends a retrieval or a dump in place of [`END`].
pub const TIMED_OUT: &[u8] = b"SERVER_ERROR timed out waiting for the cluster\r\n";

/// How to word an [`Outcome`]: all that must be remembered of a request, besides its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// `noreply`.
    Silent,
    /// One key of a retrieval; `END` follows the last.
    Value {
        with_cas: bool,
        is_last: bool,
    },
    Store,
    Delete,
    Counter,
    Touch,
    Flush,
    /// The list of nodes.
    Config,
    /// One batch of a dump. `END` follows the last column.
    Dump,
    Stats,
    Reset,
}

impl Reply {
    /// The reply to a request that consists of this one action.
    pub fn to(action: &Action<'_>) -> Self {
        match action {
            Action::Get { .. } | Action::Fetch(_) => Self::Value { with_cas: false, is_last: true },
            Action::Store { .. } => Self::Store,
            Action::Delete { .. } | Action::Invalidate(_) => Self::Delete,
            Action::Count(_) => Self::Counter,
            Action::Touch { .. } => Self::Touch,
            Action::Flush { .. } => Self::Flush,
            Action::List(_) => Self::Dump,
            Action::Call(_) | Action::Archive(_) => Self::Silent,
        }
    }

    /// Appends the reply to `out`. Only [`Reply::Value`] looks at `key`.
    pub fn write(self, key: &[u8], outcome: &Outcome<'_>, out: &mut Vec<u8>) {
        match (self, *outcome) {
            (Self::Silent, _) | (Self::Value { is_last: false, .. }, Outcome::TimedOut) => {}
            (_, Outcome::TimedOut) => out.extend_from_slice(TIMED_OUT),
            (Self::Value { with_cas, is_last }, outcome) => {
                // All else is a miss: an error among the values would put the client out of step.
                if let Outcome::Hit { flags, cas, value, .. } = outcome {
                    write_value(key, flags, with_cas.then_some(cas), value, out);
                }
                if is_last {
                    out.extend_from_slice(END);
                }
            }
            (Self::Counter, Outcome::Counter { value, .. }) => {
                write_number(value, out);
                out.extend_from_slice(b"\r\n");
            }
            (Self::Config, Outcome::Hit { value, .. }) => {
                out.extend_from_slice(b"CONFIG cluster 0 ");
                write_number(value.len() as u64, out);
                [b"\r\n", value, b"\r\n", END].iter().for_each(|part| out.extend_from_slice(part));
            }
            (Self::Dump, Outcome::Listing { items, .. }) => {
                Listed::all(items).for_each(|item| write_listed(&item, out))
            }
            (Self::Dump, Outcome::Miss) => out.extend_from_slice(END),
            // A lost column has no items.
            (Self::Dump, _) => {}
            _ => out.extend_from_slice(self.status(outcome)),
        }
    }

    /// Appends the reply to `stats`.
    pub fn write_stats(self, rows: &[Row], out: &mut Vec<u8>) {
        for (name, value) in rows {
            write!(out, "STAT {name} {value}\r\n").expect("writing to a Vec cannot fail");
        }
        out.extend_from_slice(if self == Self::Reset { b"RESET\r\n" } else { END });
    }

    fn status(self, outcome: &Outcome<'_>) -> &'static [u8] {
        match (self, outcome) {
            (Self::Store, Outcome::Stored { .. }) => b"STORED\r\n",
            (Self::Store, Outcome::NotStored) => b"NOT_STORED\r\n",
            (Self::Store, Outcome::Exists) => b"EXISTS\r\n",
            (Self::Delete, Outcome::Done) => b"DELETED\r\n",
            (Self::Touch, Outcome::Done) => b"TOUCHED\r\n",
            (Self::Flush, Outcome::Done) => OK,
            (_, Outcome::Miss) => b"NOT_FOUND\r\n",
            (Self::Counter, Outcome::NotNumeric) => {
                b"CLIENT_ERROR cannot increment or decrement non-numeric value\r\n"
            }
            (Self::Store, Outcome::OutOfMemory) => b"SERVER_ERROR out of memory storing object\r\n",
            (_, Outcome::OutOfMemory) => b"SERVER_ERROR out of memory\r\n",
            (Self::Flush, Outcome::Unavailable) => {
                b"SERVER_ERROR flush incomplete: part of the cluster is unavailable\r\n"
            }
            (_, Outcome::Unavailable) => b"SERVER_ERROR no node is available for this key\r\n",
            _ => b"SERVER_ERROR unexpected answer from the key's owner\r\n",
        }
    }
}

/// The key is percent-encoded, and the line ends in a bare newline.
fn write_listed(item: &Listed<'_>, out: &mut Vec<u8>) {
    const HEX: &[u8; 16] = b"0123456789ABCDEF";
    out.extend_from_slice(b"key=");
    for &byte in item.key {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            out.push(byte);
        } else {
            out.extend([b'%', HEX[usize::from(byte >> 4)], HEX[usize::from(byte & 15)]]);
        }
    }
    writeln!(
        out,
        " exp={} la={} cas={} fetch={} cls=1 size={}",
        if item.deadline == 0 { -1 } else { i64::from(item.deadline) },
        item.written_secs,
        item.cas,
        if item.was_fetched { "yes" } else { "no" },
        footprint_bytes(item.key.len(), item.len),
    )
    .expect("writing to a Vec cannot fail");
}

fn write_value(key: &[u8], flags: u32, cas: Option<u64>, value: &[u8], out: &mut Vec<u8>) {
    // Room for the framing and `END` too, so that a large value is not moved for their sake.
    out.reserve(key.len() + value.len() + 64);
    out.extend_from_slice(b"VALUE ");
    out.extend_from_slice(key);
    out.push(b' ');
    write_number(flags.into(), out);
    out.push(b' ');
    write_number(value.len() as u64, out);
    if let Some(cas) = cas {
        out.push(b' ');
        write_number(cas, out);
    }
    out.extend_from_slice(b"\r\n");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

pub fn write_number(number: u64, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}
