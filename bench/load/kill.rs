//! Killing a node of a local cluster in the middle of a run.

use std::fs;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use crate::bench::stats::Probe;
use crate::sys;

/// As `/proc/net/tcp` writes it.
const LISTENING: &str = "0A";

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Kill {
    /// The node's client port on 127.0.0.1.
    pub port: u16,
    /// From the start of the measurement.
    pub at_secs: f64,
}

impl Kill {
    pub fn address(self) -> SocketAddr {
        ([127, 0, 0, 1], self.port).into()
    }

    pub fn strike(self, timeout: Duration) -> Result<()> {
        let stats = Probe::connect(self.address(), timeout)?.stats()?;
        let (port, pid) = (self.port, stats.get("pid")?);
        ensure!(stats.get::<String>("version")?.contains("xorcache"), "port {port} is no node's");
        // Behind a forwarded port, the number would be some other process's here.
        ensure!(listens(pid, port), "process {pid} does not listen on port {port} of this machine");
        sys::process::kill(pid).with_context(|| format!("cannot kill process {pid}"))
    }
}

fn listens(pid: u32, port: u16) -> bool {
    let (table, port) = (fs::read_to_string("/proc/self/net/tcp"), format!(":{port:04X}"));
    let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let files: Vec<_> = files.filter_map(|file| fs::read_link(file.path()).ok()).collect();
    table.unwrap_or_default().lines().any(|line| {
        matches!(line.split_whitespace().collect::<Vec<_>>()[..],
            [_, local, _, LISTENING, _, _, _, _, _, inode, ..]
                if local.ends_with(&port) && files.contains(&format!("socket:[{inode}]").into()))
    })
}

impl FromStr for Kill {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let kill = text.split_once('@').and_then(|(port, at)| {
            let at_secs = humantime::parse_duration(at).ok()?.as_secs_f64();
            Some(Self { port: port.parse().ok()?, at_secs })
        });
        kill.ok_or("expected a port and a time, such as 11211@2s")
    }
}
