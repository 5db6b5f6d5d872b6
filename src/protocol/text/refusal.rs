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
    /// The data block stalled while other clients waited for memory.
    OutOfMemory,
    LineTooLong,
    FlushForbidden,
    DumpForbidden,
    ShutdownForbidden,
    BadClass,
    Unauthenticated,
    BadLogin,
    WrongLogin,
    // The rest are about the flags of meta commands.
    InvalidFlag,
    DuplicateFlag,
    BadToken,
    BadModeLength,
    BadBase64,
    /// All that `md` and `ma` say of the five above.
    BadFlags,
    BadStoreMode,
    BadCountMode,
    LongOpaque,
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
            Self::OutOfMemory => b"SERVER_ERROR out of memory storing object\r\n",
            Self::LineTooLong => b"CLIENT_ERROR line too long\r\n",
            Self::FlushForbidden => b"CLIENT_ERROR flush_all not allowed\r\n",
            Self::DumpForbidden => b"ERROR metadump not allowed\r\n",
            Self::ShutdownForbidden => b"ERROR: shutdown not enabled\r\n",
            Self::BadClass => b"BADCLASS invalid class id\r\n",
            Self::Unauthenticated => b"CLIENT_ERROR unauthenticated\r\n",
            Self::BadLogin => b"CLIENT_ERROR bad authentication token format\r\n",
            Self::WrongLogin => b"CLIENT_ERROR authentication failure\r\n",
            Self::InvalidFlag => b"CLIENT_ERROR invalid flag\r\n",
            Self::DuplicateFlag => b"CLIENT_ERROR duplicate flag\r\n",
            Self::BadToken => b"CLIENT_ERROR bad token in command line format\r\n",
            Self::BadModeLength => b"CLIENT_ERROR incorrect length for M token\r\n",
            Self::BadBase64 => b"CLIENT_ERROR error decoding key\r\n",
            Self::BadFlags => b"CLIENT_ERROR invalid or duplicate flag\r\n",
            Self::BadStoreMode => b"CLIENT_ERROR invalid mode for ms M token\r\n",
            Self::BadCountMode => b"CLIENT_ERROR invalid mode for ma M token\r\n",
            Self::LongOpaque => b"CLIENT_ERROR opaque token too long\r\n",
        }
    }
}
