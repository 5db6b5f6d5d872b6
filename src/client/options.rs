//! What a user of the client can choose.

use std::time::Duration;

/// A client's settings. It has no `Debug`, so that the password stays out of logs.
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(super) timeout: Duration,
    pub(super) patience: Duration,
    pub(super) log_bytes: Option<u32>,
    pub(super) login: Option<(String, String)>,
}

impl Default for Options {
    fn default() -> Options {
        let (timeout, patience) = (Duration::from_secs(10), Duration::from_secs(2));
        Options { timeout, patience, log_bytes: None, login: None }
    }
}

impl Options {
    /// How long a call may take, with all its retries. The default is 10 s.
    pub fn timeout(self, timeout: Duration) -> Options {
        Options { timeout, ..self }
    }

    /// How long a node may keep silent before the client turns to another. Keep it well above the
    /// cluster's lease. The default is 2 s.
    pub fn patience(self, patience: Duration) -> Options {
        Options { patience, ..self }
    }

    /// Keeps the latest write to each key until snapshots hold it, and replays it after a restore.
    /// Writes wait while the log takes `max_bytes` of memory. It is off by default.
    pub fn write_log(self, max_bytes: u32) -> Options {
        Options { log_bytes: Some(max_bytes), ..self }
    }

    /// The user and password, for nodes that ask for one.
    pub fn login(self, user: impl Into<String>, password: impl Into<String>) -> Options {
        Options { login: Some((user.into(), password.into())), ..self }
    }
}
