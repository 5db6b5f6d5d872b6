//! Asking a server for its `stats`.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail};

const MAX_STATS_BYTES: u64 = 1 << 20;

pub type Stats = BTreeMap<String, String>;

/// A connection that can be asked again and again.
pub struct Probe {
    server: SocketAddr,
    stream: BufReader<TcpStream>,
}

pub fn connect(server: SocketAddr, timeout: Duration) -> Result<TcpStream> {
    TcpStream::connect_timeout(&server, timeout)
        .with_context(|| format!("cannot connect to {server}"))
}

impl Probe {
    pub fn connect(server: SocketAddr, timeout: Duration) -> Result<Self> {
        let stream = connect(server, timeout)?;
        stream.set_read_timeout(Some(timeout))?;
        Ok(Self { server, stream: BufReader::new(stream) })
    }

    pub fn stats(&mut self) -> Result<Stats> {
        self.exchange().with_context(|| format!("stats of {}", self.server))
    }

    fn exchange(&mut self) -> Result<Stats> {
        self.stream.get_mut().write_all(b"stats\r\n")?;
        let mut stats = Stats::new();
        for line in (&mut self.stream).take(MAX_STATS_BYTES).lines() {
            let line = line?;
            // Anything else is `END`, or the error of a proxy that has no `stats`.
            let Some(stat) = line.strip_prefix("STAT ") else { return Ok(stats) };
            stats.extend(stat.split_once(' ').map(|(name, value)| (name.into(), value.into())));
        }
        bail!("the reply was cut short")
    }
}
