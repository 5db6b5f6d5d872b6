//! CPU time used by the servers and by this process.

use std::collections::BTreeSet;

use anyhow::Result;

use super::{Config, Protocol};
use crate::bench::stats::{Probe, Stats};
use crate::sys;

/// Seconds so far.
pub struct Usage {
    pub server_version: Option<String>,
    /// In user mode and in the kernel, if every server tells.
    pub server: Option<[f64; 2]>,
    pub own_secs: f64,
}

impl Usage {
    pub fn sample(config: &Config) -> Result<Self> {
        let all = stats_of(config)?;
        let sum = |name| all.iter().map(|stats| stats.get::<f64>(name).ok()).sum::<Option<f64>>();
        let (user_us, system_us) = sys::process::cpu_time_us();
        Ok(Self {
            server_version: all.iter().find_map(|stats| stats.get("version").ok()),
            server: sum("rusage_user").zip(sum("rusage_system")).map(Into::into),
            own_secs: (user_us + system_us) as f64 / 1e6,
        })
    }

    pub fn since(self, before: &Self) -> Self {
        let server = self.server.zip(before.server);
        Self {
            server: server.map(|(now, then)| [now[0] - then[0], now[1] - then[1]]),
            own_secs: self.own_secs - before.own_secs,
            ..self
        }
    }

    pub fn server_secs(&self) -> Option<f64> {
        self.server.map(|[user, kernel]| user + kernel)
    }
}

/// Of each server that is loaded or observed.
pub fn stats_of(config: &Config) -> Result<Vec<Stats>> {
    let ask = match config.protocol {
        Protocol::Memcached { .. } => Probe::stats,
        Protocol::Redis { .. } => Probe::info,
    };
    let servers = BTreeSet::from_iter(config.servers.iter().chain(&config.observed));
    servers.into_iter().map(|&server| ask(&mut Probe::connect(server, config.timeout)?)).collect()
}
