//! Requests that are answered with an error and never run.

/// Why a request was not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// An unknown command, or a known one with the wrong number of words.
    Unknown,
    BadFormat,
    BadDelete,
    BadExptime,
    BadDelta,
    /// The data block did not end in `\r\n`.
    BadChunk,
    TooLarge,
    LineTooLong,
}

impl Refusal {
    /// The reply. Clients match on memcached's wording, down to the spaces.
    pub fn line(self) -> &'static [u8] {
        match self {
            Self::Unknown => b"ERROR\r\n",
            Self::BadFormat => b"CLIENT_ERROR bad command line format\r\n",
            Self::BadDelete => {
                b"CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n"
            }
            Self::BadExptime => b"CLIENT_ERROR invalid exptime argument\r\n",
            Self::BadDelta => b"CLIENT_ERROR invalid numeric delta argument\r\n",
            Self::BadChunk => b"CLIENT_ERROR bad data chunk\r\n",
            Self::TooLarge => b"SERVER_ERROR object too large for cache\r\n",
            Self::LineTooLong => b"CLIENT_ERROR line too long\r\n",
        }
    }
}
