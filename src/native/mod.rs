//! What the native client and the nodes say to each other. `docs/client.md` describes it; any
//! change of layout needs a new [`VERSION`].
//!
//! A client sends [`PREFACE`] and then [frames](crate::frame), each a [`Request`], on the port
//! that memcached's clients use. Each draws one [`Reply`], in order.

mod call;
mod chart;

pub use call::{Answer, Call, Condition, LoggerId, Receipt, SessionId, State, Verdict, Write};
pub use chart::{Area, Chart};
use serde::{Deserialize, Serialize};

/// The version of the native protocol.
pub const VERSION: u8 = 1;
/// No request of memcached's begins with this byte.
pub const MAGIC: u8 = 0xc0;
/// It ends a line, so that a server that speaks only memcached's protocols says so at once.
pub const PREFACE: [u8; 4] = [MAGIC, VERSION, b'\r', b'\n'];

pub const MAX_KEY_BYTES: usize = 250;
/// A frame is at most this much longer than the value in it.
pub const OVERHEAD_BYTES: usize = 4096;

pub fn is_key(key: &[u8]) -> bool {
    (1..=MAX_KEY_BYTES).contains(&key.len())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request<'a> {
    /// The first request of a connection.
    Hello { login: Option<(&'a str, &'a str)> },
    /// Asks for the [`Chart`], unless it has this [digest](Chart::digest).
    Chart { known: u64 },
    /// With `claim`, an exptime, the first to miss wins the right to fill the key until then.
    Get {
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
        claim: Option<i64>,
    },
    /// For the owner of the key's slot.
    Call {
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
        #[serde(borrow)]
        call: Call<'a>,
    },
}

/// `B` holds bytes: borrowed where it is written, and owned where it is read.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply<B> {
    /// Why the node is closing the connection. It comes first, so that every version can read it.
    Refused(String),
    Welcome(Welcome),
    /// An encoded [`Chart`], or nothing if the client has it.
    Chart(B),
    Hit {
        flags: u32,
        cas: u64,
        /// Of its last write. It is `cas` too, unless a client chose that.
        timestamp: u64,
        ttl_secs: Option<u32>,
        value: B,
    },
    Miss,
    /// A miss. The caller has the right to fill the key, by a write that expects this token.
    Won {
        cas: u64,
    },
    /// A miss, while another has that right.
    Claimed {
        cas: u64,
    },
    /// The key's column is lost, being restored or past the timeout. A call may have taken effect.
    Unavailable,
    Answer(Answer),
}

/// The worker that a connection has reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Welcome {
    pub worker: u16,
    pub workers: u16,
    pub max_value_bytes: u32,
    pub keeps_snapshots: bool,
}
