//! memcached's classic text protocol: a parser that borrows from the input, and a reply writer.

mod refusal;
mod reply;
mod request;
mod words;

pub use refusal::Refusal;
pub use reply::{END, OK, Reply, TIMED_OUT, write_number};
pub use request::{MAX_DECLARED_BYTES, Parsed, Request, parse};
pub use words::{Words, number};

/// The longest command line, its line ending included.
pub const MAX_LINE_BYTES: usize = 2048;
/// The longest `get`, `gets`, `gat` or `gats` line. It is received whole before any key is looked
/// up, because many clients read nothing until they have sent all of it.
pub const MAX_RETRIEVAL_LINE_BYTES: usize = 16 << 20;
