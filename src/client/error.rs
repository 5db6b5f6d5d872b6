//! How calls fail.

/// Why a call failed. Only after [`Error::Uncertain`] and [`Error::NoRoom`] may a write have
/// changed anything.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No seed could be reached.
    #[error("cannot reach the cluster: {0}")]
    Unreachable(String),
    /// A node turned the client away, for a wrong password for example.
    #[error("the node refuses this client: {0}")]
    Refused(String),
    /// The write log was asked for, but would never be trimmed or replayed.
    #[error("the write log needs a cluster that keeps snapshots: start it with --data-dir")]
    NoSnapshots,
    /// The key is empty or too long.
    #[error("a key of {0} bytes; keys have 1 to 250")]
    KeyLength(usize),
    /// The value is over the cluster's item size limit, or the size of the write log.
    #[error("a value of {len} bytes; the limit is {limit}")]
    TooLarge {
        /// The value's length.
        len: usize,
        /// The longest that would do.
        limit: usize,
    },
    /// The timeout passed, and the call has had no effect.
    #[error("timed out")]
    Timeout,
    /// The timeout passed while the write waited for room in the write log. It was not sent.
    #[error("the write log is full, and no snapshot has trimmed it in time")]
    LogFull,
    /// The write has taken effect once or not at all, or may still do so: the timeout passed, or
    /// its answer was lost together with the column's record of it.
    #[error("the write may or may not have taken effect")]
    Uncertain,
    /// The cache is full and may not evict. After a `set`, the old value is gone too.
    #[error("the cache has no room for the value")]
    NoRoom,
    /// A counter's value is not a decimal number.
    #[error("the value is not a number")]
    NotNumeric,
}

/// Why [`Client::get_or_load`](super::Client::get_or_load) failed.
#[derive(Debug, thiserror::Error)]
pub enum LoadError<E> {
    /// The cache could not be read.
    #[error(transparent)]
    Cache(#[from] Error),
    /// The caller's loader failed.
    #[error(transparent)]
    Loader(E),
}
