//! CPU time used by the servers and by this process.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::{Config, connect};

const MAX_STATS_BYTES: u64 = 1 << 20;
/// The unit of times in `/proc`, which Linux keeps fixed whatever its timer's rate.
const TICKS_PER_SEC: f64 = 100.0;

type Stats = BTreeMap<String, String>;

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
            all.push(stats(server, config.timeout).with_context(|| format!("stats of {server}"))?);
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

fn stats(server: SocketAddr, timeout: Duration) -> Result<Stats> {
    let mut stream = connect(server, timeout)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.write_all(b"stats\r\n")?;
    let mut stats = Stats::new();
    for line in BufReader::new(stream.take(MAX_STATS_BYTES)).lines() {
        let line = line?;
        // Anything else is `END`, or the error of a proxy that has no `stats`.
        let Some(stat) = line.strip_prefix("STAT ") else { return Ok(stats) };
        stats.extend(stat.split_once(' ').map(|(name, value)| (name.into(), value.into())));
    }
    bail!("the reply was cut short")
}

fn own_secs() -> Option<f64> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    // The command's name may hold spaces. The 12th and 13th fields after it are the two times.
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    let ticks: f64 = times.map(|ticks| ticks.parse::<f64>().ok()).sum::<Option<_>>()?;
    Some(ticks / TICKS_PER_SEC)
}
