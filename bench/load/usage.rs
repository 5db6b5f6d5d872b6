//! CPU time used by the servers and by this process.

use std::collections::BTreeSet;
use std::fs;

use anyhow::Result;

use super::Config;
use crate::bench::stats::{Probe, Stats};

/// The unit of times in `/proc`, which Linux keeps fixed whatever its timer's rate.
const TICKS_PER_SEC: f64 = 100.0;

/// User plus system time so far. A time that cannot be had is `None`.
pub struct Usage {
    pub server_version: Option<String>,
    pub server_secs: Option<f64>,
    pub own_secs: Option<f64>,
}

impl Usage {
    pub fn sample(config: &Config) -> Result<Self> {
        let mut all = Vec::new();
        for &server in BTreeSet::from_iter(&config.servers) {
            all.push(Probe::connect(server, config.timeout)?.stats()?);
        }
        let secs = |stats: &Stats, name| stats.get(name)?.parse::<f64>().ok();
        let total = |stats| Some(secs(stats, "rusage_user")? + secs(stats, "rusage_system")?);
        Ok(Self {
            server_version: all.iter().find_map(|stats| stats.get("version").cloned()),
            server_secs: all.iter().map(total).sum(),
            own_secs: own_secs(),
        })
    }

    pub fn since(self, before: &Self) -> Self {
        let difference = |now: Option<f64>, then: Option<f64>| Some(now? - then?);
        Self {
            server_secs: difference(self.server_secs, before.server_secs),
            own_secs: difference(self.own_secs, before.own_secs),
            ..self
        }
    }
}

fn own_secs() -> Option<f64> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    // The command's name may hold spaces. The 12th and 13th fields after it are the two times.
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    let ticks: f64 = times.map(|ticks| ticks.parse::<f64>().ok()).sum::<Option<_>>()?;
    Some(ticks / TICKS_PER_SEC)
}
