//! What an operator can choose about clients.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::cluster::Spec;

/// The default lets anyone do anything but stop the node, in any protocol.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ClientOptions {
    /// If there are any, a client must give one first: by `set` in the text protocol, as with
    /// memcached's `-Y`, by SASL PLAIN in the binary protocol, as with its `-S`, or in the native
    /// protocol's `Hello`.
    pub credentials: Vec<Credential>,
    /// `-B`
    pub protocol: Protocol,
    /// `-F`
    pub forbids_flush: bool,
    /// `-X`
    pub forbids_dump: bool,
    /// `-A`
    pub allows_shutdown: bool,
    /// `-C`: every token shows as 0, so no `cas` succeeds.
    pub hides_cas: bool,
    /// The path of the Unix socket, for `stats settings`.
    pub unix_socket: Option<String>,
    /// `--request-timeout`, if it was given.
    pub request_timeout: Option<Duration>,
    pub buffers: BufferLimits,
}

/// What all of a node's connections may hold. Only the simulator chooses other limits.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BufferLimits {
    /// Commands start freely while the connections hold less than this.
    pub commands_bytes: usize,
    /// Large requests are received freely while they hold less than this.
    pub requests_bytes: usize,
    /// Beyond those, this much is granted in turn for large replies, and as much for requests.
    pub reserve_bytes: usize,
    /// Buffers that are kept though they are not in use.
    pub spare_bytes: usize,
    /// What each connection may hold in each direction, whatever the others do.
    pub floor_bytes: usize,
    /// How long a reader may sit on a grant while others wait. A writer may several times as long.
    pub patience_us: u64,
}

impl Default for BufferLimits {
    fn default() -> BufferLimits {
        BufferLimits {
            commands_bytes: 24 << 20,
            requests_bytes: 50 << 20,
            reserve_bytes: 8 << 20,
            spare_bytes: 12 << 20,
            floor_bytes: 8 << 10,
            patience_us: 1_000_000,
        }
    }
}

/// Long enough for any failover.
pub fn default_timeout_us(spec: &Spec) -> u64 {
    (4 * spec.lease_us()).max(3_000_000)
}

/// A user who may connect. It has no `Debug`, so that it stays out of logs.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credential {
    pub user: Vec<u8>,
    pub password: Vec<u8>,
}

/// What clients may speak. The meta commands count as text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Protocol {
    /// A connection's first byte decides.
    #[default]
    Auto,
    Text,
    Binary,
}

impl ClientOptions {
    /// How long a request may wait for its column. `None`: for ever.
    pub fn request_timeout_us(&self, spec: &Spec) -> Option<u64> {
        let given_us = self.request_timeout.map(|it| it.as_micros().try_into().unwrap_or(u64::MAX));
        Some(given_us.unwrap_or_else(|| default_timeout_us(spec))).filter(|&us| us > 0)
    }

    /// Whether these are known credentials. It compares digests, and with all users, so that the
    /// time it takes does not tell how near a guess was.
    pub(super) fn admits(&self, user: &[u8], password: &[u8]) -> bool {
        let digest = |user: &[u8], password: &[u8]| {
            Sha256::new_with_prefix(Sha256::digest(user)).chain_update(password).finalize()
        };
        let given = digest(user, password);
        self.credentials
            .iter()
            .filter(|known| digest(&known.user, &known.password) == given)
            .count()
            > 0
    }
}
